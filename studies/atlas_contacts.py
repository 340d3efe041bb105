"""The error of the mean field and the pair closure on recorded face-to-face contacts.

Each record plays once, with a healing time of one day and a quarter infected at first. R is β over
the β at which the mean field neither grows nor shrinks over the record. The error is the largest
gap in prevalence from the agents. The quick form plays only the first day.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import seaborn as sns
from common import Study

import epidrift as ed

DAY = 86_400
RECORDS = {
    "hospital": ("hospital_lyon_contacts.dat", "Vanhems et al. 2013"),
    "workplace": ("workplace_InVS_tij.dat", "Génois et al. 2015"),
    "baboons": ("baboons_proximity_data.txt", "Gelardi et al. 2020"),
}
METHODS = {"meanfield": "Mean field", "pair": "Pair closure"}


def build(path: Path, most_days: float) -> ed.Scenario:
    contacts = ed.read_contacts(path, time=1, source=2, target=3, resolution=20, time_unit=DAY)
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=1.0),
        network=contacts,
        initial=ed.Initial(fraction=0.25),
        duration=min(np.ptp(contacts.times) / DAY, most_days),
        seed=1,
    )


def measure(scenario: ed.Scenario, ratios: tuple[float, ...], replicates: int) -> pd.DataFrame:
    """A row for each R and approximation."""
    threshold, tables = ed.stability(scenario).critical_scale, []
    for ratio in ratios:
        case = scenario.with_values({"disease.infection_rate": ratio * threshold})
        comparison = ed.compare(case, backends=["agents", *METHODS], replicates=replicates)
        errors, final = comparison.errors, comparison.summary().groupby("backend").last()
        columns = {
            "agents": len(scenario.labels),
            "days": scenario.duration,
            "R": ratio,
            "infection_rate": ratio * threshold,
            "backend": errors["backend"],
            "error": errors["max_prevalence_gap"],
            "sampling_error": errors["prevalence_sampling_error"],
            "final_prevalence": errors["backend"].map(final["prevalence"]),
            "reference_prevalence": final.loc["agents", "prevalence"],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def main(study: Study) -> None:
    ratios, replicates = ((0.5, 4), 200) if study.quick else ((0.5, 1, 2, 4, 8, 16), 500)
    tables = {
        record: measure(build(path, 1 if study.quick else np.inf), ratios, replicates)
        for record, (name, credit) in RECORDS.items()
        if (path := study.find(name, f"SocioPatterns (sociopatterns.org), {credit}"))
    }
    if not tables:
        return
    table = pd.concat(tables, names=["record"]).reset_index("record").reset_index(drop=True)
    study.save_table(table, "atlas_contacts", show=True)

    table["method"] = table["backend"].map(METHODS)
    lines = {"x": "R", "y": "error", "hue": "method", "style": "method", "col": "record"}
    grid = sns.relplot(table, kind="line", markers=True, height=2.8, **lines)
    grid.set(xscale="log").set(xticks=ratios, xticklabels=ratios, ylim=(0, None))
    grid.set_titles("{col_name}").set_axis_labels("R", "Largest gap in prevalence").tight_layout()
    study.save_figure(grid.figure, "atlas_contacts")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
