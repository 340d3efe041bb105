"""Static networks in every format."""

import gzip

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import epidrift as ed

ARCS = {("Zoë", "Bo"): 0.5, ("Bo", "Cy"): 2.0, ("Cy", "Di"): 1e-7, ("Di", "Zoë"): 3.0}
NAMES = ["Zoë", "Bo", "Cy", "Di"]
A = np.array([[0, 0, 0, 3], [0.5, 0, 0, 0], [0, 2, 0, 0], [0, 0, 1e-7, 0]])
TABLE = pd.DataFrame(A, index=NAMES, columns=NAMES)


def both_ways(edges):
    return edges | {(v, u): weight for (u, v), weight in edges.items()}


@pytest.mark.parametrize("sort", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("suffix", ["graphml", "gml", "gexf", "net"])
def test_a_graph_file_keeps_weights_direction_and_lone_nodes(sort, suffix, tmp_path, write, arcs):
    graph = sort()
    graph.add_weighted_edges_from((u, v, weight) for (u, v), weight in ARCS.items())
    graph.add_node("all alone")
    getattr(nx, f"write_{suffix}".replace("net", "pajek"))(graph, path := tmp_path / f"g.{suffix}")
    for file in (path, write(gzip.compress(path.read_bytes()), "unnamed.gz")):
        network = ed.read_network(file)
        assert arcs(network) == (ARCS if sort is nx.DiGraph else both_ways(ARCS))
        assert network.labels == (*NAMES, "all alone")
    assert arcs(ed.read_network(path, directed=False, weight=False)) == both_ways(
        dict.fromkeys(ARCS, 1)
    )


GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="edge" attr.name="Weight" attr.type="string"><default>7</default></key>
<key id="n" for="node" attr.name="name" attr.type="string"/>
<graph edgedefault="directed">
<node id="n0"><data key="n">a</data></node><node id="n1"><data key="n">b</data></node>
<edge source="n0" target="n1"><data key="w">0.5</data></edge><edge source="n1" target="n0"/>
</graph></graphml>"""
GEXF = """<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph defaultedgetype="directed">
<nodes><node id="0" label="a"/><node id="1" label="b"/></nodes>
<edges><edge id="0" source="0" target="1" weight="2.5"/></edges></graph></gexf>"""


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (GRAPHML, {"label": "name"}, {("a", "b"): 0.5, ("b", "a"): 7}),
        (GEXF, {"label": "label"}, {("a", "b"): 2.5}),
        ("graph [ directed 1 node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 value 1e-3 ]"
         " edge [ source 1 target 2 value 1e-3 ] ]", {}, {(1, 2): 0.001}),
        ('% Hi\n*Vertices 3\n1 "a b" 0.1 0.2\n*Arcs\n1 2 4 c Red\n*Edges\n2 3 c Blue\n', {},
         {("a b", "2"): 4, ("2", "3"): 1, ("3", "2"): 1}),
        ("*vertices 3\n*arcslist\n1 2 3\n*Partition p\n*Vertices 3\n1\n1\n2\n", {},
         {(1, 2): 1, (1, 3): 1}),
        ("*vertices 2\n*matrix\n0 3\n0 0\n", {}, {(1, 2): 3}),
        ("*vertices 2\n", {}, {}),
        ("from,to\na,b\nb,a\na,b\n", {}, {("a", "b"): 1, ("b", "a"): 1}),
        ("from,to,w\na,b,1\nb,a,4\n", {"duplicates": "sum"}, {("a", "b"): 5, ("b", "a"): 5}),
        ("from,to,w\na,b,1\nb,a,4\n", {"duplicates": "mean"}, {("a", "b"): 2.5, ("b", "a"): 2.5}),
        ("from,to,w\na,b,1\na,b,4\n", {"duplicates": "max", "directed": True}, {("a", "b"): 4}),
        ("from,to,w\na,a,2\n", {}, {("a", "a"): 2}),
        ("from,to,w\na,a,2\n", {"self_weights": False}, {}),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", {},
         {("a", "b"): 1, ("b", "c"): 1, ("c", "b"): 1}),
        ("0 1 0.5\n1 2 0.5\n2 0 4\n", {"directed": True}, {(0, 1): 0.5, (1, 2): 0.5, (2, 0): 4}),
        ("0 1 0\n1 0 2\n0 2 0\n", {}, both_ways({(0, 1): 1, (1, 2): 2})),
        (",a,b,c\na,-,1,2\nb,,-,3\nc,,,-\n", {},
         both_ways({("a", "b"): 1, ("a", "c"): 2, ("b", "c"): 3})),
        (",u,v\nu,0,1\nv,0,0\n", {"directed": False}, both_ways({("u", "v"): 1})),
        (",u,v\nu,0,1\nv,0,0\n", {"rows": "sources"}, {("u", "v"): 1}),
    ],
)  # fmt: skip
def test_the_corners_of_each_format(text, keys, expected, write, arcs):
    assert arcs(ed.read_network(write(text, "network.txt"), **keys)) == expected


ADJACENCY = {
    "both sides": TABLE.to_csv(),
    "named corner": TABLE.to_csv(index_label="id"),
    "other order": TABLE[NAMES[::-1]].to_csv(),
    "side on the right": TABLE.assign(id=NAMES).to_csv(index=False),
    "side on the right, unnamed": TABLE.assign(**{"": NAMES}).to_csv(index=False),
    "capitals": TABLE.rename(columns=str.upper).to_csv(),
    "top only": TABLE.to_csv(index=False),
    "side only": TABLE.to_csv(header=False),
    "aligned": TABLE.to_string(),
    "from R": TABLE.to_csv(index_label=False),
    "title and decimal commas": "Ward 3\n\n" + TABLE.to_csv(sep=";", decimal=","),
    "blanks for 0": TABLE.replace(0, np.nan).to_csv(),
    "totals": TABLE.assign(Total=1).to_csv() + "Total,1,2,3,4,5\n",
    "notes": TABLE.assign(note="fine").to_csv(),
}


@pytest.mark.parametrize("name", ADJACENCY)
def test_an_adjacency_table_has_column_j_infect_row_i(name, write, arcs, warned):
    assert arcs(ed.read_network(write(ADJACENCY[name]))) == ARCS
    assert 'rows = "sources"' in warned()


def test_a_square_frame_is_an_adjacency_table(arcs):
    assert arcs(ed.read_network(TABLE)) == ARCS
    assert ed.read_network(pd.DataFrame(A), labels=NAMES) == ed.Matrix(A, labels=NAMES)


@settings(max_examples=100)
@given(
    size=st.integers(3, 6),
    seed=st.integers(0, 10**6),
    symmetric=st.booleans(),
    whole=st.booleans(),
    sides=st.sampled_from([(False, False), (True, True)]),
    separator=st.sampled_from(",;\t"),
)
def test_any_matrix_round_trips(tmp_path_factory, size, seed, symmetric, whole, sides, separator):
    matrix = np.random.default_rng(seed).integers(0, 4, (size, size)) * (1 if whole else 0.5)
    matrix = matrix + matrix.T if symmetric else matrix
    np.fill_diagonal(matrix, 0)
    path = tmp_path_factory.getbasetemp() / "matrix.csv"
    pd.DataFrame(matrix).to_csv(path, index=sides[0], header=sides[1], sep=separator)
    np.testing.assert_array_equal(ed.read_network(path).weights.toarray(), matrix)


def save_matlab_73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(matrix):
            group = file.create_group("A")
            group.attrs["MATLAB_sparse"] = matrix.shape[0]
            group.update({"data": matrix.data, "ir": matrix.indices, "jc": matrix.indptr})
        else:
            file["A"] = matrix.T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "a.npy": lambda path: np.save(path, A),
    "dense.npz": lambda path: np.savez_compressed(path, A=A, times=np.arange(3)),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(A)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(A)),
    "dense.mat": lambda path: scipy.io.savemat(path, {"A": A, "n": 4, "note": "hello"}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"Problem": {"A": sparse.csc_array(A)}}),
    "dense73.mat": lambda path: save_matlab_73(path, A),
    "sparse73.mat": lambda path: save_matlab_73(path, sparse.csc_array(A)),
    "numpy.txt": lambda path: np.savetxt(path, A),
}


@pytest.mark.parametrize("name", SAVERS)
def test_an_array_file_is_the_matrix(name, tmp_path):
    SAVERS[name](tmp_path / name)
    assert ed.read_network(tmp_path / name) == ed.Matrix(A)
    assert ed.read_network(tmp_path / name, rows="sources") == ed.Matrix(A.T)


def test_a_narrow_array_is_an_edge_list(tmp_path, arcs):
    np.save(tmp_path / "e.npy", [[1, 2, 0.5], [2, 3, 4]])
    assert arcs(ed.read_network(tmp_path / "e.npy", directed=True)) == {(1, 2): 0.5, (2, 3): 4}


def test_the_user_picks_one_of_several_arrays(tmp_path):
    np.savez(path := tmp_path / "two.npz", home=A, work=2 * A)
    with pytest.raises(ed.ScenarioError, match='variable = "home"'):
        ed.read_network(path)
    assert ed.read_network(path, variable="work") == ed.Matrix(2 * A)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(name, save, tmp_path):
    save(tmp_path / name, np.array([[Trap(tmp_path / "sprung")]]))
    with pytest.raises(ed.ScenarioError, match="holds Python objects"):
        ed.read_network(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("from,to,w\na,b,1\nc,d,1\nb,a,4\n", {}, "line 4: .* line 2. Set directed = true"),
        ("from,to\na,b\n", {"labels": ["a"]}, "line 2: 'b' .* not among `labels`"),
        ("from,to\na,b\n", {"layout": "matrix"}, "not an adjacency table"),
        ("1 1 2\n1 2 1\n2 1 1\n", {}, "layout = "),
        ("0 1 2 3 4\n1 0 0 0 1\n2 0 0 1 0\n3 0 1 0 0\n4 1 0 0 0\n", {}, "header = true"),
        (TABLE.rename(columns={"Di": "Do"}).to_csv(), {}, "line 5: no column has the label 'Di'"),
        (TABLE[:3].to_csv(), {}, "no row has the label 'Di'"),
        (TABLE.to_csv().replace("2.0", "two"), {}, "line 4: 'two'"),
        ("0 1 1 1\n1 0 1\n1 1 0 1\n1 1 1 0\n", {}, "line 2: has too few cells"),
        (",a,b\na,0,1\nb,2,0\n", {"directed": False}, "directed: .* different weight"),
        (",a,b\na,0,1\nb,2,0\n", {"duplicates": "sum"}, "duplicates: does not apply"),
        ("*vertices 2\n*edges\n1 3\n", {}, "line 3: '3' is not a vertex"),
        ("*vertices 2\n*edges\n1 2 heavy\n", {}, "line 3: 'heavy'"),
        ('*vertices 2\n1 "a"\n2 "a"\n', {}, "two agents the label 'a'"),
        ("*vertices 99999999999\n", {}, "from 1 to 50,000,000"),
        (GRAPHML[:-30], {}, "cannot be read as GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]>' + GRAPHML, {}, "entities"),
        (GRAPHML, {"label": "nmae"}, "label: .* Did you mean 'name'"),
        (MARKET + "2 2 1\n1 2 0,5\n", {}, "line 3: "),
        (MARKET + "2 2 1\n1 2 -1\n", {}, "row 1, column 2: -1.0 is not a weight"),
        (MARKET + "2 2 99999999999\n1 2 1\n", {}, "promises"),
        (MARKET + "9999999999 9999999999 1\n1 2 1\n", {}, "The limit is"),
    ],
)
def test_a_fault_is_refused(text, keys, message, write):
    with pytest.raises(ed.ScenarioError, match=message):
        ed.read_network(write(text, "network.txt"), **keys)


def test_labels_add_agents_who_have_no_edges(write):
    network = ed.read_network(write("from,to\n2,1\n"), labels=["z", 2, "1"], directed=True)
    assert network == ed.Matrix([[0, 0, 0], [0, 0, 0], [0, 1, 0]], labels=["z", 2, "1"])


def test_the_reader_says_what_it_understood(write, told):
    ed.read_network(write("Ward\nnote,to,from,w\nx,a,b,2\ny,b,a,2\nz,c,a,5\n"))
    assert told().endswith(
        "data.csv: 3 agents, 2 edges, undirected, weights from 2 to 5, 1 repeated edge counted "
        "once. Columns: target = 'to', source = 'from', weight = 'w'. Not used: 'note'. "
        "Skipped 1 line above the table, from 'Ward'."
    )


def test_counted_rows_are_not_said_to_have_weight_one(write, warned):
    ed.read_network(write("origin,dest,seats\nA,B,90\nA,B,70\n"), duplicates="sum")
    assert "number of rows" in warned()


@pytest.mark.parametrize(
    "text",
    [
        ",Ann,Bo,Cy\nAnn,,x,\nBo,x,,x\nCy,,x,\n",
        "name,Ann,Bo\nAnn,no,yes\nBo,yes,no\n",
        "Ann,Bo,Cy\n,x,\nx,,x\n,x,\n",
    ],
)
def test_an_adjacency_table_of_marks_asks_for_numbers(write, text):
    with pytest.raises(ed.ScenarioError, match="must be numbers"):
        ed.read_network(write(text))
