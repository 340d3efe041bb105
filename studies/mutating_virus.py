"""Healing rates that learn from infection, among 1,000 moving agents, with ρ(M(k)).

Paré, Gracy, Sandberg and Johansson (2020), Figures 1 and 2. The paper gives the number of agents
and their rates, and its theorems need a_ii > 0. The density, radius, speeds, step, margin and
first cases are chosen here. The quick form has 200 agents at the same density.
"""

import math

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from common import Study

import epidrift as ed

STEP = 0.05
POLICIES = {
    "none": [],
    "central": [ed.AdaptiveHealing(scope="central", margin=0.01)],
    "local": [ed.AdaptiveHealing(scope="local", margin=0.01)],
}


def build(agents: int, steps: int) -> ed.Scenario:
    side = math.sqrt(agents)  # One agent to a unit of area.
    motion = ed.Bouncing(agents=agents, box=[side, side], speed=ed.Uniform(low=0, high=2))
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=ed.Uniform(low=0, high=1)),
        network=ed.Proximity(motion=motion, radius=2.0, frame=STEP, self_weights=True),
        initial=ed.Initial(fraction=0.1),
        time_step=STEP,
        report_every=STEP,
        duration=steps * STEP,
        seed=1,
    )


def solve(scenario: ed.Scenario) -> pd.DataFrame:
    """Prevalence and ρ(M(k)) at each step, under the healing rates that were applied."""
    result = ed.run(scenario, "meanfield", keep_rates=True)
    curve = pd.DataFrame({"time": result.times, "prevalence": result.prevalence}).iloc[:-1]
    curve = pd.merge_asof(curve, ed.eigenvalue_series(result.replay()), on="time")
    curve = curve.assign(step=curve.index, rho=1 + STEP * curve["eigenvalue"])
    return curve[["step", "prevalence", "rho"]]


def findings(curve: pd.DataFrame) -> dict[str, float]:
    return {
        "steps_to_1e-3": curve["step"][curve["prevalence"] < 1e-3].min(),
        "steps_to_1e-6": curve["step"][curve["prevalence"] < 1e-6].min(),
        "final_prevalence": curve["prevalence"].iloc[-1],
        "final_rho": curve["rho"].iloc[-1],
        "share_of_steps_with_rho_below_1": (curve["rho"] < 1).mean(),
    }


def main(study: Study) -> None:
    scenario = build(200, 100) if study.quick else build(1000, 200)
    curves = {name: solve(scenario.replace(interventions=each)) for name, each in POLICIES.items()}
    rows = [{"control": name} | findings(curve) for name, curve in curves.items()]
    study.save_table(pd.DataFrame(rows), "mutating_virus", show=True)
    table = pd.concat(curves, names=["control"]).reset_index("control").reset_index(drop=True)
    study.save_table(table, "mutating_virus_curves")

    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    labels = {"prevalence": "Mean infection", "rho": "ρ(M(k))"}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        sns.lineplot(table, x="step", y=column, hue="control", legend=ax is axes[0], ax=ax)
        ax.set(xlabel="Step k", ylabel=label)
    axes[0].set(yscale="log", ylim=(1e-12, 3))
    sns.move_legend(axes[0], "lower center")
    axes[1].axhline(1, color="grey", linewidth=0.8, zorder=0)
    study.save_figure(figure, "mutating_virus")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
