import EoN
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epidrift as ed
from tests.scenarios import bouncing, random_weights, scenario, siq, sis, siws, small_scenarios


def plain_mean_field(made):
    now, times = made.at(0), np.arange(0, made.duration * 1.001, made.report_every)
    weights, rates = now.weights.toarray(), now.rates
    infecting, healing = rates["infection_rate"][:, None] * weights, rates["healing_rate"]
    return solve_ivp(
        lambda _, p: (1 - p) * (infecting @ p) - healing * p,
        (0, made.duration),
        ed.run(made, "meanfield").infected[0],
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-60,
        first_step=1e-12,
    ).y.T


def test_one_group_follows_the_logistic_curve():
    result = ed.run(scenario([[1.0]], sis(2, 0.5), initial={"probability": 0.01}), "meanfield")
    expected = 0.75 / (1 + 74 * np.exp(-1.5 * result.times))
    np.testing.assert_allclose(result.prevalence, expected, 0, 1e-5)


def test_the_mean_field_matches_eon():
    graph = nx.barabasi_albert_graph(40, 2, seed=1)
    first = (np.arange(40) < 4).astype(float)
    theirs = EoN.SIS_individual_based(
        graph, 0.4, 1.0, Y0=first, nodelist=list(graph), tmax=4, tcount=5, return_full_data=True
    )
    ours = ed.run(scenario(graph, sis(0.4, 1.0), initial={"probability": first}), "meanfield")
    np.testing.assert_allclose(ours.infected, theirs[-1].T, 0, 1e-5)


HARD = {
    "a stiff hub": scenario(ed.Star(300), sis(5.0, 1.0), initial={"infected": [7]}),
    "a source that fades in a flash": scenario([[0, 0], [90, 0]], sis(1.0, [200, 0.1])),
    "a front along a line": scenario(ed.Line(200), sis(), duration=80.0, report_every=10.0),
    "growth from almost nothing": scenario(
        ed.Ring(5), initial={"probability": 1e-20}, duration=40.0, report_every=2.0
    ),
    "a tiny outbreak beside a large one": scenario(
        np.eye(2),
        sis(2.0, 1.0),
        initial={"probability": [0.5, 1e-12]},
        duration=56.0,
        report_every=14.0,
    ),
    "at the threshold": scenario(ed.Ring(6), sis(0.5, 1.0), duration=1000.0, report_every=250.0),
    "a huge force that fades": scenario(
        [[0, 0], [1, 0]], sis(1e6, 1.0), duration=100.0, report_every=50.0
    ),
    "rates of all sizes": scenario(
        random_weights(8, 0), sis(np.logspace(-2, 3, 8), np.logspace(2, -2, 8))
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_accuracy_where_it_is_hard(name):
    expected = plain_mean_field(HARD[name])
    np.testing.assert_allclose(ed.run(HARD[name], "meanfield").infected, expected, 0, 1e-5)
    tight = ed.run(HARD[name], "meanfield", tolerance=1e-8)
    np.testing.assert_allclose(tight.infected, expected, 0, 1e-8)


@given(small_scenarios(), st.sampled_from([1.0, 1e3]), st.sampled_from(["meanfield", "pair"]))
def test_probabilities_stay_in_range(made, scale, backend):
    harsh = made.with_values({"disease.infection_rate": made.disease.infection_rate * scale})
    infected = ed.run(harsh, backend).infected
    assert 0 <= infected.min() <= infected.max() <= 1


def test_the_pair_closure_is_exact_for_two_agents():
    made = scenario(
        [[0, 0.7], [1.3, 0]], sis([1, 2], [0.4, 0.9]), initial={"probability": [1, 0.3]}
    )
    np.testing.assert_allclose(
        ed.run(made, "pair").infected, ed.run(made, "exact").infected, 0, 1e-6
    )


def test_the_pair_closure_matches_its_definition_on_all_pairs():
    made = scenario(bouncing(12, 6.0, 0.5), sis(2.0), initial={"probability": 0.3})

    def slope(_, y, rates):
        p, both = y[:12], y[12:].reshape(12, 12)
        u = p - both
        force = (rates * u).sum(axis=1)
        gain = u * (rates + (force[:, None] - rates * u) / (1 - p)[:, None])
        return np.append(force - 0.5 * p, gain + gain.T - both)

    y = np.append(np.full(12, 0.3), np.full(144, 0.09))
    for start in np.arange(0, 4, 0.5):
        rates = 2 * made.at(start).weights.toarray()
        y = solve_ivp(slope, (0, 0.5), y, args=(rates,), rtol=1e-9, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(ed.run(made, "pair").infected[-1], y[:12], 0, 1e-5)


@pytest.mark.parametrize("healing_rate", [0.5, 2.0, 3.0])
def test_the_well_mixed_curve_is_the_mean_field_of_all_pairs(healing_rate):
    made = scenario(np.ones((8, 8)), sis(0.25, healing_rate))
    comparison = ed.compare(made, backends=["meanfield"])
    expected = comparison.results["meanfield"].prevalence
    np.testing.assert_allclose(comparison.well_mixed, expected, 0, 1e-5)


def test_a_huge_resource_that_fades_leaves_nothing_behind():
    made = scenario(
        ed.Ring(5), siws(initial=1e6, shedding=0.0), duration=2000.0, report_every=500.0
    )
    made = made.with_values({"disease.infection_rate": 0.6})
    np.testing.assert_allclose(ed.run(made, "meanfield").prevalence[1:], 1 / 6, 0, 1e-5)


@pytest.mark.parametrize(
    ("backend", "network", "disease"),
    [
        ("meanfield", ed.Contacts(times=[0, 1], pairs=[[0, 1], [1, 2]], resolution=1), siq()),
        ("meanfield", ed.Line(3), siq(0.1)),
        ("pair", ed.Line(2), sis(1.0, 1.0)),
    ],
)
def test_an_epidemic_may_fade_past_the_smallest_float(backend, network, disease):
    made = scenario(network, disease, duration=1e4, report_every=5e3)
    assert ed.run(made, backend).prevalence[-1] < 1e-200


@pytest.mark.parametrize(("infection_rate", "duration"), [(10, 1000), (3, 300), (100, 500)])
def test_the_pair_closure_follows_a_slow_extinction(infection_rate, duration):
    made = scenario(ed.Line(2), sis(infection_rate, 0.1), duration=duration, report_every=None)
    np.testing.assert_allclose(
        ed.run(made, "pair").infected, ed.run(made, "exact").infected, 0, 1e-5
    )
