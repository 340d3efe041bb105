"""Small scenarios, and the statistical test, that several test modules share."""

import numpy as np
from hypothesis import strategies as st
from scipy.stats import binom

import epidrift as ed

FALSE_ALARM = 1e-6


def sis(infection_rate=1.0, healing_rate=0.5, **more):
    return ed.SIS(infection_rate=infection_rate, healing_rate=healing_rate, **more)


def siq(infection_rate=1.5, quarantine_rate=0.5, release_rate=0.4, **more):
    return ed.SIQ(
        infection_rate=infection_rate,
        quarantine_rate=quarantine_rate,
        release_rate=release_rate,
        **more,
    )


def siws(**resource):
    resource = {"decay_rate": 0.5, "initial": 1.0, "exposure": 0.3, "shedding": 0.4, **resource}
    return ed.SIWS(infection_rate=0.5, healing_rate=1.0, resource=resource)


def bouncing(agents=6, side=3.0, frame=0.1, **more):
    motion = ed.Bouncing(agents=agents, box=[side, side], **more)
    return ed.Proximity(motion=motion, radius=1.5, frame=frame)


def scenario(network=None, disease=None, **more):
    values = {"duration": 4.0, "report_every": 1.0, "initial": {"infected": [0]}, **more}
    network = ed.Line(4) if network is None else network
    return ed.Scenario(network=network, disease=disease or sis(), **values)


def random_weights(agents, seed, density=0.6):
    rng = np.random.default_rng(seed)
    weights = rng.random((agents, agents)) * (rng.random((agents, agents)) < density)
    np.fill_diagonal(weights, 0)
    return weights


@st.composite
def small_scenarios(draw):
    """Directed, switching SIS with a rate for each agent."""
    agents, seed = draw(st.integers(2, 6)), draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    durations = draw(st.lists(st.floats(0.05, 1.5), min_size=1, max_size=3))
    frames = [random_weights(agents, [seed, frame]) for frame in range(len(durations))]
    return scenario(
        ed.FrameSequence(frames, durations, repeat=draw(st.booleans())),
        sis(rng.uniform(0, 3, agents), rng.uniform(0, 1.5, agents)),
        initial={"probability": rng.choice([0, 0.3, 1], agents)},
    )


def agrees(shares, chances, replicates):
    """Exact binomial tests with Bonferroni's correction: a false alarm at most 1 in a million."""
    hits, chances = np.rint(np.asarray(shares) * replicates), np.clip(chances, 1e-12, 1 - 1e-12)
    tail = np.minimum(binom.cdf(hits, replicates, chances), binom.sf(hits - 1, replicates, chances))
    return tail.min() > FALSE_ALARM / (2 * tail.size)
