"""Contact lists, trajectories, and tables by agent."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epidrift as ed

ROWS = [(100, 11, 12), (120, 12, 13), (160, 11, 13), (160, 14, 11)]
CONTACTS = ed.Contacts(
    times=[100, 120, 160, 160],
    pairs=[[0, 1], [1, 2], [0, 2], [3, 0]],
    labels=[11, 12, 13, 14],
    resolution=20,
)


def lines(form, rows=ROWS):
    return "".join(form.format(t=t, i=i, j=j, end=t + 20) + "\n" for t, i, j in rows)


def weights_at(network, time):
    disease, initial = ed.SIS(infection_rate=1, healing_rate=1), ed.Initial(count=1)
    scenario = ed.Scenario(disease=disease, initial=initial, network=network, duration=1)
    return scenario.at(time).weights.toarray()


@pytest.mark.parametrize(
    "text",
    [
        lines("{t} {i} {j}"),
        lines("{i} {j} {t}"),
        lines("{t}\t{i}\t{j}\tMED\tADM"),
        lines("{t}\t{i} {j}"),
        lines("{t}.0,{i}.0,{j}.0"),
        lines("{t} {i} {j}", ROWS[::-1]),
        "t i j\n" + lines("{t} {i} {j}"),
        "# i j t\n" + lines("{i} {j} {t}"),
        "Person B;Timestamp [s];Person A\n" + lines("{j};{t};{i}"),
        "t,i,j,DateTime\n" + lines("{t},{i},{j},13/06/2019 05:28"),
    ],
)
def test_a_contact_list_reads_in_any_usual_form(text, write):
    assert ed.read_contacts(write(text), resolution=20) == CONTACTS


@pytest.mark.parametrize(
    "text",
    [
        "start,end,i,j\n" + lines("{t},{end},{i},{j}"),
        "i,j,onset,duration (s)\n" + lines("{i},{j},{t},20"),
        lines("{t} {end} {i} {j}"),
        lines("{i} {j} {t} {end}"),
    ],
)
def test_contacts_may_have_their_own_lengths(text, write):
    expected = CONTACTS.replace(resolution=None, ends=CONTACTS.times + 20)
    assert ed.read_contacts(write(text)) == expected


def test_a_contact_in_both_directions_counts_once(write):
    twice = ed.read_contacts(write(lines("{t} {i} {j}\n{t} {j} {i}")), resolution=20)
    for time in (0, 25, 45, 70):
        np.testing.assert_array_equal(weights_at(twice, time), weights_at(CONTACTS, time))


def test_a_directed_contact_goes_from_source_to_target(write):
    contacts = ed.read_contacts(write("t,to,from,w\n0,a,b,3\n"), resolution=1, directed=True)
    assert weights_at(contacts, 0).tolist() == [[0, 3], [0, 0]]


def test_distances_go_through_the_kernel(write):
    path = write("t,i,j,distance_m\n0,a,b,1\n1,a,b,3\n")
    gaussian = ed.read_contacts(path, resolution=1, radius=3, length_scale=2)
    assert gaussian.weights.tolist() == pytest.approx([math.exp(-0.25), 0])
    assert ed.read_contacts(path, resolution=1, radius=2, kernel="step").weights.tolist() == [1, 0]


DAY = 86400


@pytest.mark.parametrize(
    ("first", "second", "keys", "gap"),
    [
        ("2024-02-28 23:59:30", "2024-03-01T00:00:00.25", {}, DAY + 30.25),
        ("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+0200", {}, 3600),
        ("2024/1/2 8:00", "2024/1/2 1:00 PM", {}, 5 * 3600),
        ("01/02/2024", "13/02/2024", {}, 12 * DAY),
        ("02/01/2024", "02/13/2024", {}, 12 * DAY),
        ("01.02.24 12:00", "02.02.24 12:00", {}, DAY),
        ("01/02/2024", "01/03/2024", {"day_first": True}, 29 * DAY),
        ("01/02/2024", "01/03/2024", {"day_first": False}, DAY),
        ("1 Feb 2024", "March 1 2024 06:00", {}, 29.25 * DAY),
        ("08:00:00", "25:00:30", {}, 17 * 3600 + 30),
        ("12:30:00 AM", "12:30:00 PM", {}, DAY / 2),
        ("20240131", "20240201", {"date_format": "%Y%m%d"}, DAY),
    ],
)
@pytest.mark.parametrize("form", ["time,i,j\n{},a,b\n{},b,c\n", "{};a;b\n{};b;c\n"])
def test_dates_count_in_seconds(first, second, keys, gap, form, write):
    contacts = ed.read_contacts(write(form.format(first, second)), resolution=1, **keys)
    assert np.diff(contacts.times).tolist() == [gap]


@pytest.mark.parametrize(
    "text",
    [
        "date,time,i,j\n2024-01-01,23:00:00,a,b\n2024-01-02,01:00:00,a,b\n",
        "time i j\n2024-01-01 23:00:00 a b\n2024-01-02 01:00:00 a b\n",
    ],
)
def test_a_date_and_its_clock_time_go_together(text, write):
    assert ed.read_contacts(write(text), resolution=1).times.tolist() == [0, 7200]


def test_typed_times_read_from_a_frame_and_a_workbook(tmp_path):
    times = pd.to_datetime(["2024-01-02 00:00:00", "2024-01-03 00:00:20"])
    frame = pd.DataFrame({"time": times, "i": [1, 2], "j": 3, "duration": pd.Timedelta("90s")})
    frame.assign(duration=90).to_excel(tmp_path / "c.xlsx")
    zoned = frame.assign(time=times.tz_localize("Europe/Paris"))
    for data in (frame, zoned, frame.set_index("time"), tmp_path / "c.xlsx"):
        assert ed.read_contacts(data).ends.tolist() == [90, DAY + 110]


ONE = {"resolution": 1}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,i,j\n0,a,b\n", {}, "resolution: missing"),
        ("t,end,i,j\n0,1,a,b\n", ONE, "resolution: .* already has"),
        ("t,end,i,j\n0,1,a,b\n5,4,a,b\n", {}, "line 3: '4' in 'end' is before"),
        ("t,i,j,dist\n0,a,b,1\n", ONE, "radius: missing"),
        ("t,i,j\n0,a,b\n", ONE | {"radius": 2}, "radius: does not apply"),
        ("t,i,j,w,dist\n0,a,b,1,1\n", ONE, "weight = false or distance = false"),
        ("0 1 2\n1 2 0\n2 0 1\n", ONE, "Set `time` and `source` and `target`"),
        (lines("{t} {i} {j} 0.5"), ONE, "column 4 holds numbers"),
        ("t,i,j\n01/02/2024,a,b\n", ONE, "line 2: .* day_first = true"),
        ("t,i,j\n13/02/2024,a,b\n02/13/2024,a,b\n", ONE, "line 3: .* not a date"),
        ("t,i,j\n2024-02-03,a,b\n2024-02-04,a,b\nnow,a,b\n", ONE, "line 4: 'now'"),
        ("t,i,j\n2024-02-03 10:00Z,a,b\n2024-02-03 11:00,a,b\n", ONE, "line 3: .* time zone"),
        ("day,time,i,j\n1,10:00:00,a,b\n", ONE, "date and its time in one column"),
        ("t,i,j\n0,a,b\n", ONE | {"day_first": True}, "day_first: does not apply"),
        ("t,i,j\n0,a,b\n", {"resolution": -1}, "resolution: -1 is not positive"),
    ],
)
def test_a_fault_in_a_contact_list_is_refused(text, keys, message, write):
    with pytest.raises(ed.ScenarioError, match=message):
        ed.read_contacts(write(text), **keys)


def test_the_reader_says_what_it_understood_of_contacts(write, told):
    ed.read_contacts(write(lines("{t} {i} {j} MED")), resolution=20, time_unit=40)
    assert told().endswith(
        "4 agents, 4 contacts, lasting 20, times 100 to 160 (2 in the model's time), undirected. "
        "Columns: time = column 1, source = column 2, target = column 3. Not used: column 4."
    )


@given(
    rows=st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(0, 3), st.floats(0, 9)),
        min_size=1,
        max_size=12,
    ),
    random=st.randoms(use_true_random=False),
)
def test_contacts_round_trip_in_any_order(rows, random):
    def read(rows):
        return ed.read_contacts(pd.DataFrame(rows, columns=["t", "i", "j", "w"]), resolution=1)

    contacts = read(rows)
    pairs = np.array(contacts.labels)[contacts.pairs].T
    assert list(zip(contacts.times, *pairs, contacts.weights, strict=True)) == sorted(rows)
    assert read(random.sample(rows, len(rows))) == contacts


def test_a_long_list_is_sorted_across_its_blocks():
    frame = pd.DataFrame(np.random.default_rng(0).integers(40, size=(50_000, 3)), columns=[*"tij"])
    contacts = ed.read_contacts(frame, resolution=1)
    expected = frame.sort_values([*"tij"]).to_numpy()
    np.testing.assert_array_equal(np.column_stack([contacts.times, contacts.pairs]), expected)


SAMPLES = [(0, 1, 0.5, -1), (0, 2, 3, 4), (10, 1, 1.5, 0), (20, 1, 2, 2), (20, 2, 3, 5)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "{0}.0\t{1}.0\t{2}\t{3}"),
        ("", "{1} {0} {2} {3}"),
        ("Y (m),X (m),Pedestrian ID,Frame\n", "{3},{2},{1},{0}"),
        ("frame,time,id,pos_x,pos_y,vx\n", "7,{0},{1},{2},{3},1"),
    ],
)
def test_trajectories_read_in_any_usual_form(header, form, write):
    text = header + "\n".join(form.format(*sample) for sample in SAMPLES)
    assert ed.read_trajectories(write(text), time_unit=10) == ed.Trajectories(
        times=[0, 10, 20, 0, 20],
        agents=[0, 0, 0, 1, 1],
        positions=[[0.5, -1], [1.5, 0], [2, 2], [3, 4], [3, 5]],
        labels=[1, 2],
        time_unit=10,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0 1.5 1\n0 1 2.5 2\n1 0 1 2\n1 1 2 1\n2 2 0 0\n", "Set `time` and `agent`"),
        ("t,id,x\n0,a,1\n1,a,1\n0,a,2\n", "line 4: .* on line 2"),
        ("t,id,lat,lon\n0,a,1,2\n", "degrees"),
        ("t,id,x,y\n0,a,1,\n", "line 2: the blank in 'y'"),
    ],
)
def test_a_fault_in_trajectories_is_refused(text, message, write):
    with pytest.raises(ed.ScenarioError, match=message):
        ed.read_trajectories(write(text))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("007 0.5\nNA 2\n", {}),
        ("007 0,5\nNA 2,0\n", {}),
        ("Rate;Agent\n0,5;007\n2;NA\n", {}),
        (",id,ward,beta\n0,007,A,0.5\n1,NA,B,2\n2,NA,B,2\n", {}),
        ("id,beta,delta\n007,9,0.5\nNA,9,2\n", {"value": "delta"}),
        ("id,rate\n007,0.5\nNA,\n", {"default": 2}),
    ],
)
def test_values_are_read_by_label(text, keys, write):
    assert ed.read_values(write(text), **keys).by_label == {"007": 0.5, "NA": 2}


def test_a_series_goes_by_its_index():
    assert ed.read_values(pd.Series({3: 0.5, 1: 2.0})).by_label == {"1": 2, "3": 0.5}
    assert ed.read_values(pd.Series({3: 5, 1: 2})).by_label == {"1": 2, "3": 5}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("b\na\n", {"infected": ["a", "b"]}),
        ("infected\n3\n1\n", {"infected": [1, 3]}),
        ("name\nMary Ann\nBo\nCy\n", {"infected": ["Bo", "Cy", "Mary Ann"]}),
        ("1 I\n2 S\n3 Q\n", {"infected": [1], "quarantined": [3]}),
        ("Status,Name\nInfected,a\nhealthy,b\n", {"infected": ["a"]}),
        ("id,infected,quarantined\na,TRUE,\nb,,yes\n", {"infected": ["a"], "quarantined": ["b"]}),
        ("a,1\nb,0\n", {"infected": ["a"]}),
        ("id,p\na,0.25\n", {"probability": ed.ByLabel({"a": 0.25}, default=0)}),
    ],
)
def test_first_states_are_read_by_label(text, expected, write):
    assert ed.read_initial(write(text)) == ed.Initial(**expected)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        ("read_values", "id,beta,delta\na,1,2\n", "Set `value`"),
        ("read_values", "id,rate\na,1\nb,1\na,2\n", "line 4: 'a' .* another value"),
        ("read_values", "id,rate\na,1\nb,\n", "line 3: the blank"),
        ("read_values", "0.5\n0.25\n", "Set `value`"),
        ("read_initial", "id,state\na,I\nb,R\n", "line 3: 'R' .* not a first state"),
        ("read_initial", "id,state\na,1\nb,2\n", "line 3: '2' .* above 1"),
        ("read_initial", "id,state,infected\na,I,1\n", "twice"),
        ("read_initial", "id,ward\na,A\n", "Set `state`"),
    ],
)
def test_a_fault_in_a_table_by_agent_is_refused(read, text, message, write):
    with pytest.raises(ed.ScenarioError, match=message):
        getattr(ed, read)(write(text))
