"""When can the mean field and the pair closure be trusted?

One thing changes at a time: the size, the distance from the threshold, the number of first cases
or the agents' speed. R is β over the β at the mean field's threshold. The error is the largest gap
in prevalence over 20 healing times, from the exact chain where that is cheap and else from agents.
"""

import math
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from common import Study
from matplotlib.figure import Figure

import epidrift as ed

NETWORKS = ("complete", "random", "scale-free", "ring", "moving")
METHODS = {"meanfield": "Mean field", "pair": "Pair closure"}
AXES = {
    "agents": "Agents",
    "R": "R",
    "first_cases": "First cases",
    "speed": "Speed",
}
FULL: dict[str, tuple[float, ...]] = {
    "agents": (8, 16, 32, 64, 128, 256, 512),
    "R": (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 4, 8),
    "first_cases": (1, 2, 4, 8, 16, 32),
    "speed": (0.125, 0.25, 0.5, 1, 2, 4, 8, 16),
}
QUICK: dict[str, tuple[float, ...]] = {
    "agents": (8, 128),
    "R": (0.5, 2, 8),
    "first_cases": (1, 16),
    "speed": (0.125, 16),
}


def network(name: str, agents: int, speed: float) -> Any:
    """The random and scale-free graphs have about six contacts an agent."""
    if name == "moving":
        side = math.sqrt(agents)  # One agent to a unit of area.
        motion = ed.Bouncing(agents=agents, box=[side, side], speed=speed)
        return ed.Proximity(motion=motion, radius=1.5, frame=0.1)
    if name == "random":
        return ed.ErdosRenyi(agents=agents, probability=6 / (agents - 1))
    if name == "scale-free":
        return ed.BarabasiAlbert(agents=agents, links=3)
    return {"complete": ed.Complete, "ring": ed.Ring}[name](agents=agents)


def build(
    name: str, agents: int = 128, R: float = 2, first_cases: int | None = None, speed: float = 1
) -> ed.Scenario:
    """By default a quarter start infected. β is set at speed 1, and holds at every other."""
    scenario = ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=1.0),
        network=network(name, agents, speed=1),
        initial=ed.Initial(count=first_cases or agents // 4),
        duration=20,
        report_every=0.5,
        seed=1,
    )
    disease = scenario.disease.replace(infection_rate=R * ed.stability(scenario).critical_scale)
    return scenario.replace(disease=disease, network=network(name, agents, speed))


def measure(scenario: ed.Scenario, agent_runs: int) -> pd.DataFrame:
    """A row for each approximation. Smaller crowds vary more, so they get more replicates."""
    agents = len(scenario.labels)
    if agents <= 12 or isinstance(scenario.network, ed.Complete):
        comparison = ed.compare(scenario, backends=["exact", *METHODS])
    else:
        comparison = ed.compare(
            scenario, backends=["agents", *METHODS], replicates=agent_runs // agents
        )
    final = comparison.summary().groupby("backend").last()
    names = {"max_prevalence_gap": "error", "prevalence_sampling_error": "sampling_error"}
    errors = comparison.errors.rename(columns=names)
    return errors[["backend", "reference", "error", "sampling_error", "max_agent_gap"]].assign(
        final_prevalence=errors["backend"].map(final["prevalence"]),
        reference_prevalence=final.loc[comparison.reference, "prevalence"],
        extinction_probability=final.loc[comparison.reference, "extinction_probability"],
    )


def cells(quick: bool) -> Iterator[tuple[str, Any, str]]:
    """What is varied, its value and the network."""
    networks = ("complete", "random", "ring") if quick else NETWORKS
    for varied, values in (QUICK if quick else FULL).items():
        for name in ["moving"] if varied == "speed" else networks:
            yield from ((varied, value, name) for value in values)


def draw(table: pd.DataFrame) -> Figure:
    figure, axes = plt.subplots(2, 4, figsize=(12, 5), sharex="col", sharey=True)
    lines = {"x": "value", "y": "error", "hue": "network", "style": "network", "markers": True}
    order = {"hue_order": NETWORKS, "style_order": NETWORKS, "dashes": False}
    for row, (backend, method) in zip(axes, METHODS.items(), strict=True):
        for ax, (varied, label) in zip(row, AXES.items(), strict=True):
            part = table[(table["backend"] == backend) & (table["varied"] == varied)]
            sns.lineplot(part, legend=ax is axes[0, -1], ax=ax, **lines, **order)
            ax.set_xscale("log", base=2)
            ax.xaxis.set_major_formatter("{x:g}")
            ax.set(xlabel=label, ylabel=f"{method}: largest gap")
            ax.grid(axis="y", alpha=0.4)
    axes[0, 0].set_ylim(bottom=0)
    figure.set_layout_engine("constrained")
    return figure


def main(study: Study) -> None:
    agent_runs = 25_000 if study.quick else 250_000
    errors = {
        (varied, value, name): measure(build(name, **{varied: value}), agent_runs)
        for varied, value, name in cells(study.quick)
    }
    keys = ["varied", "value", "network"]
    table = pd.concat(errors, names=keys).reset_index(keys).reset_index(drop=True)
    study.save_table(table, "atlas")
    study.save_figure(draw(table), "atlas")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
