import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import epidrift as ed
from epidrift_core.networks import contacts
from tests.scenarios import scenario


def weights(network, time=0.0, **more):
    return scenario(network, initial={"count": 0}, **more).at(time).weights.toarray()


@pytest.mark.parametrize("agents", [1, 2, 3, 7])
def test_named_graphs_match_networkx(agents):
    cycle = nx.cycle_graph(agents) if agents > 1 else nx.empty_graph(1)
    for ours, theirs in [
        (ed.Line, nx.path_graph(agents)),
        (ed.Ring, cycle),
        (ed.Star, nx.star_graph(agents - 1)),
        (ed.Complete, nx.complete_graph(agents)),
    ]:
        np.testing.assert_array_equal(weights(ours(agents)), nx.to_numpy_array(theirs))


def test_erdos_renyi_has_binomial_degrees():
    """Both bounds are over five standard errors: a false alarm less than 1 in 10⁶."""
    matrix = scenario(ed.ErdosRenyi(40_000, probability=2e-4)).at(0).weights
    degrees = matrix.sum(axis=1)
    assert (matrix.data == 1).all()
    assert not matrix.diagonal().any()
    assert degrees.mean() == pytest.approx(8, rel=0.014)
    assert degrees.var() == pytest.approx(8, rel=0.04)


def test_barabasi_albert_follows_its_degree_law():
    """P(k) = 2m(m + 1) / (k(k + 1)(k + 2)). 4% is over five standard errors for each k."""
    matrix = scenario(ed.BarabasiAlbert(200_000, links=3)).at(0).weights
    assert matrix.nnz == matrix.sum() == 2 * 3 * (200_000 - 3)
    k = np.array([3, 4, 5])
    shares = np.bincount(np.diff(matrix.indptr))[k] / 200_000
    np.testing.assert_allclose(shares, 24 / (k * (k + 1) * (k + 2)), rtol=0.04)


def test_every_form_of_a_directed_edge_means_that_u_infects_v():
    expected = [[0, 0], [2.5, 0]]
    graph = nx.MultiDiGraph([(("u", 1), "v", {"weight": 1.5}), (("u", 1), "v")])
    table = pd.DataFrame([[0, 0], [0, 2.5]], index=["u", "v"], columns=["v", "u"])
    for network in (expected, sparse.coo_matrix(expected), graph, table):
        assert weights(network).tolist() == expected
    back = scenario(graph, initial={"infected": ["v"]}).at(0).to_networkx()
    assert list(back.edges(data="weight")) == [(("u", 1), "v", 2.5)]


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0.0, 1.0, 2.0]))
def test_a_matrix_is_undirected_only_if_it_equals_its_transpose(seed, agents, changed):
    rng = np.random.default_rng(seed)
    half = np.triu(rng.integers(0, 2, (agents, agents)))
    matrix = np.maximum(half, half.T).astype(float)
    matrix[tuple(rng.integers(0, agents, 2))] = changed
    assert scenario(matrix).at(0).to_networkx().is_directed() == (matrix != matrix.T).any()


def test_frames_are_matched_by_label_and_repeat_or_hold():
    frames = [nx.Graph([("a", "b")]), nx.Graph([("c", "a")])]
    once = ed.FrameSequence(frames, [0.1, 0.2])
    assert weights(once, 0.3)[0].tolist() == [0, 0, 1]
    assert weights(once.replace(repeat=True), 0.3)[0].tolist() == [0, 1, 0]
    assert weights(once.replace(repeat=True), 0.7)[0].tolist() == [0, 0, 1]


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([8, 2**19]), st.booleans())
def test_contacts_match_a_plain_scan_of_the_rows(seed, directed, batch_size, repeat):
    rng = np.random.default_rng(seed)
    times, pairs = rng.integers(100, 130, 25), rng.integers(0, 4, (25, 2))
    ends, values = times + rng.integers(0, 9, 25), rng.random(25)
    period = ends.max() - times.min() + seed % 2
    network = ed.Contacts(
        times=times,
        ends=ends,
        pairs=pairs,
        weights=values,
        labels=list("abcd"),
        time_unit=10,
        directed=directed,
        repeat_every=period if repeat else None,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contacts, "BATCH_SIZE", batch_size)
        for tick in rng.integers(0, 80, 4):
            now, expected = times.min() + (tick % period if repeat else tick), np.zeros((4, 4))
            for (u, v), value in zip(pairs, values * (times <= now) * (now < ends), strict=True):
                expected[v, u] = max(expected[v, u], value)
            expected = expected if directed else np.maximum(expected, expected.T)
            np.testing.assert_array_equal(weights(network, tick / 10), expected)


def test_a_record_that_ends_early_says_so():
    short = scenario(ed.Contacts(times=[5], pairs=[[0, 1]], resolution=1))
    assert "end at time 1" in ed.run(short, "meanfield").notes[0]
    in_seconds = short.with_values({"network.resolution": 3600})
    assert "time_unit" in ed.run(in_seconds, "meanfield").notes[0]


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 150), st.floats(-1, 3))
def test_the_cell_list_finds_what_all_pairs_do(seed, dimensions, agents, log_spread):
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, 10**log_spread, (4, dimensions))
    positions = centres[rng.integers(0, 4, agents)] + rng.normal(0, 1.5, (agents, dimensions))
    distances = cdist(positions, positions)
    expected = np.exp(-(distances**2)) * (distances < 1.2) * (1 - np.eye(agents))
    network = ed.Proximity(motion=ed.Drift(positions=positions), radius=1.2, frame=5)
    np.testing.assert_allclose(weights(network), expected, rtol=1e-12)


def test_kernel_options_and_the_open_radius():
    network = ed.Proximity(motion=ed.Drift(positions=[0, 1, 2]), radius=2, frame=5)
    assert weights(network.replace(kernel="step"))[0].tolist() == [0, 1, 0]
    scaled = weights(network.replace(length_scale=2, self_weights=True))
    assert scaled[0] == pytest.approx([1, np.exp(-0.25), 0])


def test_bouncing_mirrors_every_wall_in_a_frame():
    motion = ed.Bouncing(box=[1], positions=[0.25, 0.25], velocities=[3.5, -2.5])
    moving = scenario(ed.Proximity(motion=motion, radius=1, frame=1))
    assert moving.at(1).positions.ravel() == pytest.approx([0.25, 0.25])
    assert moving.at(2).positions.ravel() == pytest.approx([0.75, 0.75])


def test_drawn_velocities_have_the_given_speed():
    motion = ed.Drift(agents=5, box=[1, 2, 3], speed=0.7)
    moving = scenario(ed.Proximity(motion=motion, radius=1, frame=1))
    moved = moving.at(2).positions - moving.at(0).positions
    assert np.linalg.norm(moved, axis=1) == pytest.approx([1.4] * 5)


def test_people_in_trajectories_have_no_contacts_while_away():
    rows = [(t, 0, 0.0) for t in range(10, 20)] + [(t, 1, t - 12.0) for t in (12, 13, 17, 18)]
    times, agents, positions = zip(*rows[::-1], strict=True)
    motion = ed.Trajectories(times=times, agents=agents, positions=positions, time_unit=2)
    network = ed.Proximity(motion=motion, radius=100, frame=0.25, length_scale=10)
    seen = [weights(network, time)[0, 1] for time in (0.75, 1, 1.25, 1.5, 1.75, 3.5, 4.25)]
    near = np.exp(-((np.array([0, 0.5, 1, 5]) / 10) ** 2))
    assert seen == pytest.approx([0, *near[:3], 0, near[3], 0])
    assert "1 gaps" in ed.run(scenario(network), "meanfield").notes[0]
    assert weights(network.with_values({"motion.max_gap": 4}), 1.75)[0, 1] > 0


def test_a_crowd_too_dense_for_memory_is_refused_at_once():
    dense = ed.Proximity(motion=ed.Bouncing(agents=500_000, box=[1, 1]), radius=5, frame=1)
    with pytest.raises(ed.UnsupportedError, match="Lower `radius`"):
        ed.run(scenario(dense), "meanfield")


@pytest.mark.parametrize("origin", [0, 7.7, 36000, 1.7e9, -86400.5])
def test_decimal_times_do_not_depend_on_the_records_origin(origin):
    tenths = np.arange(40)
    times, pairs = origin + tenths / 10, [[0, 1 + tenth % 2] for tenth in tenths]
    walk = ed.Trajectories(
        times=np.tile(times, 2), agents=np.repeat([0, 1], 40), positions=np.zeros((80, 1))
    )
    together = scenario(ed.Proximity(motion=walk, radius=1, frame=0.1))
    assert [together.at(tenth / 10).weights.sum() for tenth in tenths] == [2] * 40
    for lengths in ({"resolution": 0.1}, {"ends": times + 0.1}):
        made = scenario(ed.Contacts(times=times, pairs=pairs, **lengths), time_step=0.1)
        met = [made.at(tenth / 10).weights.toarray()[0, 1:].tolist() for tenth in tenths]
        assert met == [[1, 0], [0, 1]] * 20


def test_numbered_graphs_of_different_sizes_are_matched_by_their_nodes():
    growing = ed.FrameSequence([nx.path_graph(3), nx.path_graph(4)], [1, 1])
    assert weights(growing, 0.0).sum(axis=1).tolist() == [1, 2, 1, 0]
    assert weights(growing, 1.0).sum(axis=1).tolist() == [1, 2, 2, 1]
