"""Scenarios for the round trips."""

import numpy as np
from hypothesis import strategies as st

import epidrift as ed


def sample_scenario():
    """What the files in samples/ hold. They stand for users' files, so never write them again."""
    steps = np.arange(210)
    return ed.Scenario(
        seed=5,
        duration=2,
        report_every=0.5,
        disease=ed.SIQ(
            infection_rate=ed.Schedule([2, {"Zoë": 1, "007": 2, 3: 3}], [1, 1]),
            quarantine_rate=ed.Uniform(0.1, 0.5),
            release_rate=[0.1, 0.2, 0.3],
        ),
        initial=ed.Initial(infected=["Zoë"]),
        network=ed.Contacts(
            times=steps,
            pairs=np.column_stack([steps % 3, (steps + 1) % 3]),
            labels=["Zoë", "007", 3],
            resolution=1,
            time_unit=100,
        ),
        interventions=[ed.HealingBoost(margin=0.1, start=1)],
    )


def built(spec, **fields):
    return st.fixed_dictionaries(fields).map(lambda values: spec(**values))


def _networks(labels, rng):
    agents, rows = len(labels), int(rng.choice([3, 300]))
    matrix = ed.Matrix(rng.random((agents, agents)).round(1), labels=labels)
    walk = ed.Trajectories(
        times=rng.random(rows),
        agents=rng.integers(agents, size=rows),
        positions=rng.random((rows, 2)),
        labels=labels,
    )
    pairs = rng.integers(agents, size=(rows, 2))
    return [
        matrix,
        ed.FrameSequence([matrix] * rows, rng.random(rows) + 0.1, repeat=True),
        ed.Contacts(times=rng.random(rows), pairs=pairs, labels=labels, resolution=0.1),
        ed.Proximity(motion=walk, radius=0.5, frame=0.25, kernel="step"),
        ed.Proximity(motion=ed.Bouncing(box=[2, 3], labels=labels), radius=1.5, frame=0.25),
    ]


@st.composite
def scenarios(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    label = st.integers(-5, 2**70) | st.text(st.characters(min_codepoint=1, codec="utf-8"))
    labels = draw(st.lists(label, min_size=2, max_size=4, unique_by=str))
    amount = st.floats(0, 3)
    by_agent = st.one_of(
        amount,
        st.lists(amount, min_size=len(labels), max_size=len(labels)),
        built(
            ed.ByLabel, by_label=st.dictionaries(st.sampled_from(labels), amount), default=amount
        ),
        st.just(ed.Gamma(mean=1, sd=0.3)),
    )
    rate = by_agent | st.tuples(by_agent, by_agent).map(lambda two: ed.Schedule(two, [0.3, 0.4]))
    resource = built(ed.Resource, decay_rate=amount, exposure=rate, shedding=rate)
    rates = {"infection_rate": rate, "healing_rate": rate}
    disease = st.one_of(
        built(ed.SIS, **rates),
        built(ed.SIQ, **rates, quarantine_rate=rate, release_rate=rate),
        built(ed.SIWS, **rates, resource=resource),
    )
    rules = [
        ed.ReduceContacts(factor=0.5, start=0.5),
        ed.Partition(groups=[labels[:1], labels[1:]]),
    ]
    policy = st.lists(st.sampled_from(rules), max_size=2)
    return ed.Scenario(
        seed=draw(st.integers(0, 2**80)),
        duration=1,
        report_every=0.25,
        disease=draw(disease),
        initial=draw(
            st.sampled_from([{"infected": labels[:1]}, {"count": 1}, {"probability": 0.3}])
        ),
        network=_networks(labels, rng)[draw(st.integers(0, 4))],
        interventions=draw(policy),
        policies=draw(st.none() | st.dictionaries(st.sampled_from(["path", "a.b", "é"]), policy)),
    )
