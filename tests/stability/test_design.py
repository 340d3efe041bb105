import re

import numpy as np
import pytest

import epidrift as ed
from tests.stability.plain import FORWARD, PAIR, cycle, plain_growth, scenario, sis, siws

STAR = sis(ed.Star(agents=5), beta=2.0)  # The leading eigenvalue of its weights is 2.


@pytest.mark.parametrize(
    ("search", "options", "expected"),
    [
        (ed.least_healing_rate, {}, 4.0),
        (ed.least_contact_reduction, {}, 0.75),
        (ed.least_contact_reduction, {"length": 9.0, "every": 10.0}, 0.75 / 0.9),
        (ed.shortest_lockdown, {"every": 4.0}, 3.0),
        (ed.shortest_lockdown, {"every": 4.0, "start": 2.5}, 3.0),
        (ed.shortest_lockdown, {"every": 4.0, "measure": ed.ReduceContacts(0.1)}, 3 / 0.9),
    ],
)
def test_closed_forms(search, options, expected):
    design = search(STAR, **options)
    assert design.value == pytest.approx(expected, rel=1e-7)
    assert ed.stability(design.scenario).verdict == "dies_out"


def test_a_boost_in_windows():
    design = ed.least_boost_margin(sis(PAIR, beta=3.0), length=1.0, every=4.0)
    assert design.value == pytest.approx(2 * 3, rel=1e-7)


def test_any_margin_is_enough_when_the_boost_never_ends():
    design = ed.least_boost_margin(STAR)
    assert design.value == pytest.approx(0, abs=1e-7)
    assert design.reason.startswith("Any")


def test_the_averaging_bound_is_longer_than_the_shortest_lockdown():
    frames = [np.kron(np.diag(on), PAIR) for on in ([3.0, 0.0], [0.0, 3.0])]
    design = ed.shortest_lockdown(sis(cycle(frames, 1.0)), every=4.0)
    assert design.averaging_bound == pytest.approx(4 * 2 / 3)
    assert design.value == pytest.approx(1 + 2 / 3, rel=1e-7)


def test_the_averaging_bound_holds_for_directed_frames():
    design = ed.shortest_lockdown(sis(cycle([FORWARD, FORWARD.T])), every=4.0)
    assert 0 < design.value <= design.averaging_bound == pytest.approx(2.0)


def test_a_discrete_lockdown_is_whole_steps():
    case = sis(PAIR, beta=3.0, time_step=0.1)
    design = ed.shortest_lockdown(case, every=2.0)
    shorter = design.scenario.with_values({"interventions.0.length": design.value - 0.1})
    assert design.value == 1.3 == pytest.approx(design.averaging_bound)
    assert plain_growth(design.scenario, 0, 2, 0.1) < 0 < plain_growth(shorter, 0, 2, 0.1)
    with pytest.raises(ed.ScenarioError, match="every"):
        ed.shortest_lockdown(case, every=2.05)


def test_a_lockdown_by_distancing_is_whole_frames():
    network = ed.Proximity(motion=ed.Bouncing(agents=8, box=[4, 4]), radius=1.5, frame=0.25)
    design = ed.shortest_lockdown(sis(network, beta=2.0), every=2.0, measure=ed.Distancing())
    assert design.value % 0.25 == 0 < design.value
    assert plain_growth(design.scenario, 0, 6, 0.25) == pytest.approx(design.growth_rate)
    assert design.growth_rate < 0
    assert "duration alone" in design.notes[0]


def test_nothing_is_needed_below_the_threshold():
    assert ed.shortest_lockdown(sis(PAIR, beta=0.5), every=1.0).value == 0


def test_no_lockdown_stops_a_resource():
    case = scenario(PAIR, siws(1.0, 1.0, decay_rate=1.0, exposure=1.0, shedding=1.0))
    design = ed.shortest_lockdown(case, every=2.0)
    assert (design.value, design.scenario, design.averaging_bound) == (None, None, None)
    assert design.growth_rate == pytest.approx(np.sqrt(2) - 1)
    assert design.reason.startswith("No lockdown length is enough")


def test_no_healing_stops_a_resource_that_never_decays():
    case = scenario(PAIR, siws(1.0, 1.0, decay_rate=0.0, exposure=1.0, shedding=1.0))
    assert ed.least_healing_rate(case).value is None


def test_the_time_step_limits_the_healing_rate():
    disease = ed.SIS(infection_rate=0.9, healing_rate=0.1, transmission="independent")
    design = ed.least_healing_rate(scenario(ed.Complete(agents=3), disease, time_step=1.0))
    assert design.value is None
    assert "time_step" in design.reason
    assert ed.least_healing_rate(sis(PAIR, 0.95, time_step=1.0)).value == pytest.approx(0.95)


def test_bad_requests_are_refused():
    rule = ed.AdaptiveHealing(scope="local", margin=0.1)
    with pytest.raises(ed.UnsupportedError, match="replay"):
        ed.least_healing_rate(sis(PAIR, time_step=0.1, interventions=[rule]))
    with pytest.raises(ed.ScenarioError, match="measure"):
        ed.shortest_lockdown(STAR, every=2.0, measure=ed.ReduceContacts(0.5, length=1.0))
    with pytest.raises(ed.ScenarioError, match="length"):
        ed.least_boost_margin(STAR, every=2.0)


RING = sis(ed.Ring(agents=5), delta=0.5, duration=10.0)  # Its leading eigenvalue is 2.


@pytest.mark.parametrize(
    ("search", "case", "options", "expected"),
    [
        (ed.least_contact_reduction, RING, {"start": 5.0}, 0.75),
        (ed.least_contact_reduction, RING, {"start": 50.0}, 0.75),
        (ed.least_boost_margin, RING, {"start": 5.0}, 0.0),
        (ed.least_healing_rate, "halved", {}, 1.0),
        (ed.shortest_lockdown, "halved", {"every": 2.0}, 1.0),
    ],
)
def test_searches_judge_what_the_system_becomes(search, case, options, expected):
    if case == "halved":
        case = RING.replace(interventions=[ed.ReduceContacts(0.5, start=5.0)])
    design = search(case, **options)
    assert design.value == pytest.approx(expected, abs=1e-7)
    assert ed.stability(design.scenario).verdict == "dies_out"
    assert "long run" in design.notes[0]


def test_searches_judge_drift_once_the_agents_have_parted():
    motion = ed.Drift(positions=[[0, 0], [0.5, 0], [0, 0.5]], velocities=[[0, 0], [0, 0], [0.1, 0]])
    network = ed.Proximity(motion=motion, radius=1.0, kernel="step", frame=0.5)
    design = ed.least_healing_rate(sis(network, beta=3.0))
    assert design.value == pytest.approx(3.0, rel=1e-7)
    assert ed.stability(design.scenario).verdict == "dies_out"


@pytest.mark.parametrize("search", [ed.least_contact_reduction, ed.least_boost_margin])
def test_one_window_cannot_change_the_long_run(search):
    design = search(RING, length=9.0)
    assert (design.value, design.growth_rate) == (None, pytest.approx(1.5))
    assert "`every`" in design.notes[-1]
    assert "design.scenario" not in " ".join(design.notes)


@pytest.mark.parametrize("beta", [1.0, 0.7000001, 1.2345612])
def test_printed_values_are_enough_when_typed_back(beta):
    case = RING.with_values({"disease.infection_rate": beta})

    def last_number(design):
        return float(re.findall(r"\d+(?:\.\d+)?", design.reason)[-1])

    reduction = ed.least_contact_reduction(case)
    percent = float(re.search(r"remove (.*)% of each weight \(factor = ", reduction.reason)[1])
    assert 1 - percent / 100 == pytest.approx(last_number(reduction))
    length = last_number(ed.shortest_lockdown(case, every=7.0))
    for change in (
        {"disease.healing_rate": last_number(ed.least_healing_rate(case))},
        {"interventions": [ed.ReduceContacts(last_number(reduction))]},
        {"interventions": [ed.ReduceContacts(0.0, length=length, every=7.0)]},
    ):
        report = ed.stability(case.with_values(change))
        assert report.verdict == "dies_out"
        assert report.growth_rate > -1e-4


def test_a_measure_may_be_a_policy_by_name():
    masks = ed.ReduceContacts(0.1, start=2.0)
    case = STAR.replace(policies={"masks": [masks], "both": [masks, masks]})
    assert ed.shortest_lockdown(case, every=4.0, measure="masks").value == pytest.approx(3 / 0.9)
    for name, words in (("mask", "no policy.*masks"), ("both", "2 interventions")):
        with pytest.raises(ed.ScenarioError, match=words):
            ed.shortest_lockdown(case, every=4.0, measure=name)
