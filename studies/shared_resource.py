"""Ten agents and a shared resource: how often each of the paper's claims holds.

Gracy, Morărescu, Varma and Paré (2022), Figures 1 to 6. The paper shows one draw of each case and
gives no speeds, so every claim is tried over many seeds, at a slow speed and at the lockdown's own.
Its "time step" is taken as one unit of time.
"""

import itertools

import matplotlib.pyplot as plt
import pandas as pd
from common import Study
from matplotlib.figure import Figure
from scipy.stats import binomtest

import epidrift as ed

SPEEDS = (0.1, 1.0)
LOCKDOWN = ed.Distancing(start=10, length=10, every=20)
# β, δ, δ_w and the policy.
CASES = {
    "stable": (1, 3, 0.25, []),
    "endemic": (2, 2, 0.5, []),
    "lockdown": (2, 2, 0.5, [LOCKDOWN]),
}
# The paper's claims, as tests on the columns of `measure`.
CLAIMS = [
    ("stable", "the eigenvalue is always negative", "share_negative == 1"),
    ("stable", "the virus dies out", "late_prevalence < 1e-3"),
    ("endemic", "the eigenvalue is mostly positive", "share_negative < 0.5"),
    ("endemic", "the virus persists", "late_prevalence >= 1e-3"),
    ("lockdown", "the eigenvalue is almost always negative", "share_negative >= 0.9"),
    ("lockdown", "its 20-step average is always negative", "largest_average < 0"),
    ("lockdown", "the virus dies out", "late_prevalence < 1e-3"),
]


def build(case: str, speed: float, seed: int) -> ed.Scenario:
    beta, delta, decay_rate, policy = CASES[case]
    resource = ed.Resource(position=[0, 0], decay_rate=decay_rate, initial=0.5)
    motion = ed.Bouncing(agents=10, box=[5, 5], speed=speed)
    return ed.Scenario(
        disease=ed.SIWS(infection_rate=beta, healing_rate=delta, resource=resource),
        network=ed.Proximity(motion=motion, radius=10, frame=0.25),
        initial=ed.Initial(count=5),
        interventions=policy,
        duration=100,
        report_every=0.25,
        seed=seed,
    )


def measure(scenario: ed.Scenario) -> dict[str, float]:
    """The eigenvalue over the run, and the mean prevalence over its last 20 units of time."""
    result, series = ed.run(scenario, "meanfield"), ed.eigenvalue_series(scenario, window=20)
    frames = pd.merge_asof(pd.DataFrame({"time": result.times[:-1]}), series, on="time")
    return {
        "share_negative": (frames["eigenvalue"] < 0).mean(),
        "largest_average": frames["moving_average"][frames["time"] >= 20].max(),
        "late_prevalence": result.prevalence[result.times >= 80].mean(),
    }


def shares(runs: pd.DataFrame) -> pd.DataFrame:
    """The share of seeds in which each claim holds, with its exact 95% interval."""
    rows = []
    for (case, claim, test), speed in itertools.product(CLAIMS, SPEEDS):
        holds = runs[(runs["case"] == case) & (runs["speed"] == speed)].eval(test)
        interval = binomtest(int(holds.sum()), len(holds)).proportion_ci()
        rows.append((case, claim, speed, len(holds), holds.mean(), *interval))
    return pd.DataFrame(rows, columns=["case", "claim", "speed", "seeds", "share", "low", "high"])


def draw_first_seed(speed: float) -> Figure:
    figure, axes = plt.subplots(
        2, 3, figsize=(10, 4.8), sharex=True, sharey="row", layout="constrained"
    )
    for (top, bottom), case in zip(axes.T, CASES, strict=True):
        scenario = build(case, speed, seed=0)
        result = ed.run(scenario, "meanfield")
        top.plot(result.times, result.prevalence, label="Mean infection")
        top.plot(result.times, result.resource, label="Resource z")
        top.set(title=f"{case.capitalize()}: seed 0, speed {speed:g}", ylabel="Level")
        ed.plot_eigenvalues(ed.eigenvalue_series(scenario, window=20), ax=bottom)
        top.label_outer()
        bottom.label_outer()
    axes[0, 0].legend()
    return figure


def main(study: Study) -> None:
    grid = itertools.product(CASES, SPEEDS, range(4 if study.quick else 100))
    runs = pd.DataFrame(
        {"case": case, "speed": speed, "seed": seed} | measure(build(case, speed, seed))
        for case, speed, seed in grid
    )
    study.save_table(shares(runs), "shared_resource", show=True)
    study.save_table(runs, "shared_resource_seeds")
    for pace, speed in zip(("slow", "fast"), SPEEDS, strict=True):
        study.save_figure(draw_first_seed(speed), f"shared_resource_{pace}")


if __name__ == "__main__":
    main(Study.from_command_line(__doc__))
