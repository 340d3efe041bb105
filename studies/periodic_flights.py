"""An epidemic on a flight network that repeats each day, and the healing boost that ends it.

Gracy, Paré, Sandberg and Johansson (2021), Figures 1 to 6, on other flights than the paper's.
One step is one 8-hour period, and a_ij is the mean daily number of flights between i and j, in
either direction, that leave in that period. There are no ground edges.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Study
from matplotlib.axes import Axes

import epidrift as ed

SOURCE = "the US Bureau of Transportation Statistics, as packed in vega-datasets 1.31.1 (npm)"
# The paper boosts at h = 0.004, where γ = 100 would give Phoenix a chance of healing above 1.
STEP, BOOST_STEP = 0.005, 0.0035
ENDEMIC_RATE = 10
# The paper's two other healing rates: its threshold, and one that is a little above it.
PAPER_THRESHOLD, PAPER_DYING = 33.765, 35
MARGINS = {"always": (0, 0.01, 0.1, 1, 10, 100), "by day": (0, 10, 19.7, 25, 50, 100)}
WINDOWS = {
    "always": {},
    "by day": {"start": BOOST_STEP, "length": BOOST_STEP, "every": 3 * BOOST_STEP},
}

Cases = dict[str, tuple[float, ed.Scenario]]


def read_periods(path: Path) -> list[ed.Matrix]:
    """The networks of the morning, the day and the evening. A date is MMDDHHMM."""
    flights = pd.read_csv(path, usecols=["date", "origin", "destination"])
    days, hours = flights["date"] // 10_000, flights["date"] // 100 % 100
    edges = pd.DataFrame(
        {
            "source": flights["origin"],
            "target": flights["destination"],
            "weight": 1 / days.nunique(),
        }
    )
    return [
        ed.read_network(edges[hours % 24 // 8 == period], duplicates="sum") for period in range(3)
    ]


def build(periods: list[ed.Matrix], step: float, days: int) -> ed.Scenario:
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=ENDEMIC_RATE),
        network=ed.FrameSequence(frames=periods, durations=[step] * 3, repeat=True),
        initial=ed.Initial(infected=["ABQ"]),
        time_step=step,
        report_every=step,
        duration=3 * days * step,
    )


def healing_cases(scenario: ed.Scenario) -> Cases:
    """The paper's rates, this network's threshold, and as far above it as the paper went."""
    threshold = ed.least_healing_rate(scenario).value
    assert threshold is not None
    rates = {
        "endemic": ENDEMIC_RATE,
        "the paper's rate": PAPER_DYING,
        "threshold": threshold,
        "dying out": threshold * PAPER_DYING / PAPER_THRESHOLD,
    }
    return {
        name: (rate, scenario.with_values({"disease.healing_rate": rate}))
        for name, rate in rates.items()
    }


def boost_cases(scenario: ed.Scenario, when: str) -> Cases:
    """The paper's margins γ and, by day, the least that is enough on this network."""
    window = WINDOWS[when]
    cases = {
        f"γ = {margin:g}": (
            margin,
            scenario.replace(interventions=[ed.HealingBoost(margin=margin, **window)]),
        )
        for margin in MARGINS[when]
    }
    if window:
        least = ed.least_boost_margin(scenario, **window)
        print(least.reason)
        if least.value is not None and least.scenario is not None:
            cases["threshold"] = least.value, least.scenario
    return cases


def solve(cases: Cases, ax: Axes) -> pd.DataFrame:
    """Draw each case's prevalence, and list ρ of the product over one day."""
    rows = []
    for name, (value, scenario) in cases.items():
        result, report = ed.run(scenario, "meanfield"), ed.stability(scenario)
        assert report.period is not None
        rows.append(
            (name, value, np.exp(report.growth_rate * report.period), result.prevalence[-1])
        )
        label = name if "=" in name else f"{value:.4g}: {name}"
        ax.semilogy(result.times / report.period, result.prevalence, label=label, linewidth=1)
    ax.set(xlabel="Day", ylabel="Mean infection", ylim=(1e-6, 1.5))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return pd.DataFrame(rows, columns=["case", "value", "rho", "final_prevalence"])


def draw_cycle(cycle: pd.DataFrame, airports: Path, ax: Axes) -> None:
    """Map the first of the limit cycle's three states."""
    state = cycle[cycle["time"] == cycle["time"].min()]
    state = state.merge(pd.read_csv(airports), left_on="agent", right_on="iata")
    dots = ax.scatter("longitude", "latitude", s=40, c="infected", data=state, edgecolors="grey")
    dots.set(cmap="coolwarm", clim=(0, 1))
    ax.set(title=f"Limit cycle at δ = {ENDEMIC_RATE}", xlabel="Longitude", ylabel="Latitude")
    plt.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="Share infected")


def main(study: Study) -> None:
    flights, airports = study.find("flights-3m.csv", SOURCE), study.find("airports.csv", SOURCE)
    if flights is None or airports is None:
        return
    periods, days = read_periods(flights), 100 if study.quick else 300
    plain, boosted = build(periods, STEP, days), build(periods, BOOST_STEP, days)
    experiments = {"healing rate": healing_cases(plain)}
    experiments |= {f"boost {when}": boost_cases(boosted, when) for when in MARGINS}

    figure, axes = plt.subplots(2, 2, figsize=(12, 6.5), layout="constrained")
    tables = {}
    for ax, (name, cases) in zip([axes[0, 0], *axes[1]], experiments.items(), strict=True):
        tables[name] = solve(cases, ax)
        ax.set_title(name.capitalize())
    table = pd.concat(tables, names=["experiment"]).reset_index("experiment")
    study.save_table(table, "periodic_flights", show=True)

    cycle = ed.limit_cycle(plain, reports=3).to_frame()
    study.save_table(cycle, "periodic_flights_cycle")
    draw_cycle(cycle, airports, axes[0, 1])
    study.save_figure(figure, "periodic_flights")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
