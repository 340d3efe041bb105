"""The mean field against the exact chain on static graphs.

Paré, Beck and Nedić (2018), Figures 3 to 6. The paper's "10 000 time steps" are taken as
T = 10,000. The quick form is the full one.
"""

import itertools

import pandas as pd
import seaborn as sns
from common import Study
from matplotlib.figure import Figure

import epidrift as ed

GRAPHS = {"line": ed.Line, "star": ed.Star, "complete": ed.Complete}
SIZES = (6, 8, 10, 12)
RATES = ((0.1, 1), (0.215, 1), (0.464, 1), (0.5, 0.5), (1, 0.464), (1, 0.215), (1, 0.1))
STARTS = ("all", "half", "one")
DURATION = 10_000
KEYS = ["graph", "agents", "infection_rate", "healing_rate", "initial"]
MODELS = {"well_mixed": "Well mixed", "meanfield": "Mean field", "exact": "Exact chain"}


def solve(graph: str, agents: int, beta: float, delta: float, start: str) -> dict[str, float]:
    """At the end: ‖v − p‖, each model's prevalence, and the chance that the chain has died out."""
    cases = {"all": agents, "half": agents // 2, "one": 1}[start]
    scenario = ed.Scenario(
        disease=ed.SIS(infection_rate=beta, healing_rate=delta),
        network=GRAPHS[graph](agents=agents),
        initial=ed.Initial(infected=list(range(cases))),
        duration=DURATION,
        report_every=DURATION,
    )
    comparison = ed.compare(scenario, backends=["exact", "meanfield"])
    final = comparison.summary().groupby("backend").last()
    return {
        "error": comparison.errors["final_norm_error"].item(),
        **final["prevalence"],
        "extinction_probability": final.loc["exact", "extinction_probability"],
    }


def against_ratio(table: pd.DataFrame, y: str, label: str, **facets: object) -> Figure:
    """Panels of one column against β/δ."""
    table = table.assign(ratio=table["infection_rate"] / table["healing_rate"])
    grid = sns.relplot(table, x="ratio", y=y, kind="line", markers=True, height=2.8, **facets)
    grid.set(xscale="log").set(xticks=[0.1, 1, 10], xticklabels=["0.1", "1", "10"])
    grid.set_titles("{col_var}: {col_name}").set_axis_labels("β / δ", label).tight_layout()
    figure: Figure = grid.figure
    return figure


def main(study: Study) -> None:
    cases = [
        (g, n, *rates, s) for g, n, rates, s in itertools.product(GRAPHS, SIZES, RATES, STARTS)
    ]
    table = pd.DataFrame([dict(zip(KEYS, case, strict=True)) | solve(*case) for case in cases])
    study.save_table(table[[*KEYS, "error"]], "static_accuracy")
    study.save_table(table.drop(columns="error"), "static_accuracy_models")

    facets = {"col": "graph", "hue": "agents", "style": "initial", "palette": "colorblind"}
    errors = against_ratio(table, "error", "‖v − p‖ at T = 10,000", **facets)
    study.save_figure(errors, "static_accuracy")

    complete = table[table["graph"] == "complete"].rename(columns=MODELS)
    complete = complete.melt(KEYS, list(MODELS.values()), "model", "prevalence")
    facets = {"col": "agents", "hue": "model", "style": "initial"}
    models = against_ratio(complete, "prevalence", "Prevalence at T = 10,000", **facets)
    study.save_figure(models, "static_accuracy_models")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
