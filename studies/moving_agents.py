"""The mean field against the exact chain, and against agents, as people move.

Paré, Beck and Nedić (2018), Figures 7, 8 and 13. The paper gives the radii, and the size of the
large crowd. The rates, boxes, speed and first cases are chosen here.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Study

import epidrift as ed

PAPER_TIME = 40
# In the large box, an average agent infects about as fast as it heals.
CASES = {
    "drift": (ed.Drift(agents=8, box=[4, 4], speed=0.2), 1.0),
    "bouncing": (ed.Bouncing(agents=8, box=[4, 4], speed=0.2), 1.5),
    "crowd": (ed.Bouncing(agents=100, box=[25, 25], speed=0.2), 3.0),
}


def build(motion: ed.Motion, radius: float) -> ed.Scenario:
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=0.5),
        network=ed.Proximity(motion=motion, radius=radius, frame=0.1),
        initial=ed.Initial(fraction=0.5),
        duration=2 * PAPER_TIME,
        report_every=0.5,
        seed=1,
    )


def findings(comparison: ed.Comparison) -> dict[str, object]:
    """Where the mean field and the reference stand at the paper's time, and at the end."""
    truth, field = (comparison.results[name] for name in (str(comparison.reference), "meanfield"))
    assert truth.extinction_probability is not None
    moment = np.searchsorted(truth.times, PAPER_TIME)
    rising = np.diff(field.prevalence) > 0
    return {
        "reference": comparison.reference,
        "verdict": ed.stability(comparison.scenario).verdict,
        "reference_at_40": truth.prevalence[moment],
        "meanfield_at_40": field.prevalence[moment],
        "extinct_at_40": truth.extinction_probability[moment],
        "reference_at_80": truth.prevalence[-1],
        "meanfield_at_80": field.prevalence[-1],
        "meanfield_rebounds": np.sum(rising[1:] & ~rising[:-1]),
    }


def main(study: Study) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    rows, curves = [], []
    for ax, (name, (motion, radius)) in zip(axes, CASES.items(), strict=True):
        scenario = build(motion, radius)
        reference = "agents" if name == "crowd" else "exact"
        comparison = ed.compare(scenario, backends=[reference, "meanfield"])
        rows.append({"case": name} | findings(comparison))
        curves.append(comparison.summary().assign(case=name))
        ed.plot_prevalence(comparison.results.values(), band=None, ax=ax)
        ax.set(title=f"{name.capitalize()}: {motion.agents} agents, radius {radius:g}")
        ax.label_outer()
        study.save_video(scenario, f"moving_agents_{name}", list(comparison.results))
    study.save_table(pd.DataFrame(rows), "moving_agents", show=True)
    study.save_table(pd.concat(curves), "moving_agents_curves")
    study.save_figure(figure, "moving_agents")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
