"""Each paper's controller on stochastic agents: does it still eradicate, and how soon?

The papers prove their results for the mean field. Here the controllers see the agents' own 0/1
states. The mean field never reaches 0, so its time is when it expects under half a case for good.
Without feedback, in continuous-time SIS, that is an upper bound on the agents' median time.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Study
from matplotlib.axes import Axes
from numpy.typing import NDArray

import epidrift as ed

DRAWN = ed.Uniform(low=0.2, high=0.7)


def crowd(duration: float) -> ed.Scenario:
    """SIS among 100 moving agents, in steps, as adaptive healing needs."""
    motion = ed.Bouncing(agents=100, box=[12, 12], speed=1.0)
    halves = {"region": [[0, 0], [6, 12]], "select": "infected", "threshold": 0.1, "readmit": True}
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=0.5),
        network=ed.Proximity(motion=motion, radius=1.5, frame=0.1),
        initial=ed.Initial(fraction=0.5),
        time_step=0.05,
        report_every=0.1,
        duration=duration,
        seed=1,
        policies={
            "confine": [ed.Confine(length=1, every=1, **halves)],
            "boost": [ed.HealingBoost(margin=0.5)],
            "boost by day": [ed.HealingBoost(margin=0.5, start=1, length=1, every=3)],
            "central": [ed.AdaptiveHealing(scope="central", margin=0.01)],
            "local": [ed.AdaptiveHealing(scope="local", margin=0.01)],
            "distancing": [ed.Distancing(start=10, length=10, every=20)],
        },
    )


def resource(duration: float) -> ed.Scenario:
    """The shared-resource paper's endemic case, and its on/off lockdown."""
    well = ed.Resource(position=[0, 0], decay_rate=0.5, initial=0.5)
    motion = ed.Bouncing(agents=10, box=[5, 5], speed=1.0)
    return ed.Scenario(
        disease=ed.SIWS(infection_rate=2.0, healing_rate=2.0, resource=well),
        network=ed.Proximity(motion=motion, radius=10, frame=0.25),
        initial=ed.Initial(count=5),
        report_every=0.1,
        duration=duration,
        seed=1,
        policies={"distancing": [ed.Distancing(start=10, length=10, every=20)]},
    )


def scale_free(duration: float) -> ed.Scenario:
    """The quarantine paper's SIQ on 1,000 nodes, with one r for each edge."""
    return ed.Scenario(
        disease=ed.SIQ(infection_rate=DRAWN, quarantine_rate=DRAWN, release_rate=DRAWN),
        network=ed.BarabasiAlbert(agents=1000, links=3, weight=DRAWN),
        initial=ed.Initial(probability=0.5),
        time_step=1,
        report_every=1,
        duration=duration,
        seed=1,
        policies={
            "gain 0": [ed.InfectionFeedback(gain=0)],
            "gain 0.9": [ed.InfectionFeedback(gain=0.9)],
        },
    )


def holds_from(times: NDArray[np.float64], holds: NDArray[np.bool_]) -> float:
    """The time from which something holds to the end, since cases can come back.

    It is NaN if that is within the last fifth of the run, where it may be only a trough.
    """
    lasting = np.logical_and.accumulate(holds[::-1])[::-1]
    settled = times[lasting & (times <= 0.8 * times[-1])]
    return float(settled[0]) if len(settled) else np.nan


def findings(agents: ed.Result, field: ed.Result) -> dict[str, float]:
    extinct, error = agents.extinction_probability, agents.extinction_error
    assert extinct is not None
    assert error is not None
    return {
        "extinct": extinct[-1],
        "extinct_error": error[-1],
        "median_time": holds_from(agents.times, extinct >= 0.5),
        "time_to_95_percent": holds_from(agents.times, extinct >= 0.95),
        "meanfield_time": holds_from(field.times, field.prevalence * len(field.labels) < 0.5),
        "final_prevalence": agents.prevalence[-1],
        "meanfield_prevalence": field.prevalence[-1],
        "extra_healing": agents.extra_healing.value,
        "meanfield_extra_healing": field.extra_healing.value,
    }


def draw(comparison: ed.PolicyComparison, ax: Axes) -> None:
    for policy, results in comparison.results.items():
        curve = results["agents"].summary().iloc[1:]
        style, layer = ("k:", 3) if policy == "none" else ("-", 2)
        ax.plot(curve["time"], curve["extinction_probability"], style, label=policy, zorder=layer)
    ax.set(xscale="log", xlabel="Time", ylabel="Share of runs with no case")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=3, fontsize="small")
    ax.label_outer()


def main(study: Study) -> None:
    replicates, duration = (40, 40) if study.quick else (400, 100)
    settings = {
        "crowd": crowd(duration),
        "resource": resource(duration),
        "scale-free": scale_free(2 * duration),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
    rows = []
    for ax, (name, scenario) in zip(axes, settings.items(), strict=True):
        comparison = ed.compare_policies(
            scenario, backends=["agents", "meanfield"], replicates=replicates
        )
        for policy, results in comparison.results.items():
            outcome = findings(results["agents"], results["meanfield"])
            rows.append({"setting": name, "policy": policy} | outcome)
        draw(comparison, ax)
        ax.set_title(f"{name.capitalize()}: {len(scenario.labels):,} agents")
    study.save_table(pd.DataFrame(rows), "controllers", show=True)
    study.save_figure(figure, "controllers")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
