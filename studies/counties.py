"""An epidemic over the 3,109 counties of the contiguous United States, on a map.

Paré, Beck and Nedić (2018), Figures 9 to 12. Neighbours have the weight 100 / distance, in
degrees, and each county has a self-weight of 1. The paper's figures do not follow from those
weights, so 1 / distance is solved too. The quick form is the full one.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from common import Study
from matplotlib.figure import Figure

import epidrift as ed

CENSUS = "the US Census Bureau (census.gov)"
FIRST_CASES = ["36061", "06037"]  # New York County and Los Angeles County.
SCALES = (100.0, 1.0)
# The paper's mean infection, by healing rate and time.
PAPER = {(0.1, 45): 0.1561, (0.1, np.inf): 0.7586, (0.22, np.inf): 0.6904}


def read_places(path: Path) -> pd.DataFrame:
    """Each contiguous county's longitude and latitude, by its FIPS code."""
    table = pd.read_csv(path, sep="\t", encoding="latin-1", dtype={"GEOID": str})
    table = table.rename(columns=str.strip).set_index("GEOID")
    contiguous = ~table.index.str.startswith(("02", "15", "72"))  # Alaska, Hawaii, Puerto Rico.
    return table.loc[contiguous, ["INTPTLONG", "INTPTLAT"]].set_axis(["x", "y"], axis=1)


def read_borders(path: Path, places: pd.DataFrame) -> pd.DataFrame:
    """Pairs of neighbours and their distance. The file lists each county as its own neighbour."""
    table = pd.read_csv(path, sep="\t", encoding="latin-1", header=None, dtype=str)
    pairs = pd.DataFrame({"source": table[1].ffill(), "target": table[3]})
    pairs = pairs[pairs.isin(places.index).all(axis=1)]
    offsets = places.loc[pairs["source"]].to_numpy() - places.loc[pairs["target"]].to_numpy()
    return pairs.assign(distance=np.linalg.norm(offsets, axis=1))


def solve(borders: pd.DataFrame, scale: float, healing_rate: float, time: float) -> pd.Series:
    """Each county's infection at a time, or at rest if that is infinite."""
    weights = (scale / borders["distance"]).where(borders["source"] != borders["target"], 1.0)
    scenario = ed.Scenario(
        disease=ed.SIS(infection_rate=0.1, healing_rate=healing_rate),
        network=ed.read_network(borders[["source", "target"]].assign(weight=weights)),
        initial=ed.Initial(infected=FIRST_CASES),
        duration=1 if np.isinf(time) else time,
    )
    if np.isinf(time):
        return pd.Series(ed.equilibrium(scenario).infected, scenario.labels)
    return pd.Series(ed.run(scenario, "meanfield").infected[-1], scenario.labels)


def draw(places: pd.DataFrame, states: dict[tuple[float, float, float], pd.Series]) -> Figure:
    figure, axes = plt.subplots(len(SCALES), 3, figsize=(12, 5), layout="constrained")
    shades = sns.blend_palette(["#4575b4", "#fdae61", "#a50026"], as_cmap=True)
    for ax, ((scale, healing_rate, time), state) in zip(axes.flat, states.items(), strict=True):
        colors = {"c": state, "cmap": shades, "vmin": 0, "vmax": 1}
        dots = ax.scatter(*places.loc[state.index].to_numpy().T, s=6, linewidths=0, **colors)
        ax.scatter(*places.loc[FIRST_CASES].to_numpy().T, s=60, color="none", edgecolors="black")
        when = "at rest" if np.isinf(time) else f"time {time:g}"
        ax.set_title(f"{scale:g} / distance, δ = {healing_rate:g}, {when}: mean {state.mean():.4f}")
        ax.set_aspect(1 / np.cos(np.radians(places["y"].mean())))
        ax.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.6, label="Share infected (rings: first cases)")
    return figure


def main(study: Study) -> None:
    adjacency = study.find("county_adjacency.txt", f"{CENSUS}, 2010 County Adjacency File")
    gazetteer = study.find("Gaz_counties_national.txt", f"{CENSUS}, 2010 Gazetteer Files")
    if adjacency is None or gazetteer is None:
        return
    places = read_places(gazetteer)
    borders = read_borders(adjacency, places)
    # By time 45 the epidemic has settled, so the map shows an earlier one.
    cases = [(scale, *case) for scale in SCALES for case in [(0.1, 10 / scale), *PAPER]]
    states = {case: solve(borders, *case) for case in cases}
    table = pd.DataFrame(
        [(*case, len(state), state.mean(), PAPER.get(case[1:])) for case, state in states.items()],
        columns=["weight_scale", "healing_rate", "time", "counties", "prevalence", "paper"],
    )
    study.save_table(table, "counties", show=True)
    mapped = {case: state for case, state in states.items() if case[2] != 45}
    study.save_figure(draw(places, mapped), "counties")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
