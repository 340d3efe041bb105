"""Time and peak memory to read a contact list of 1 and of 10 million rows.

Run `python -m benchmarks.reading`, or give two or more row counts. Ten times the rows should cost
about ten times as much. Each size is read in a process of its own.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import epidrift as ed

AGENTS = 1000
RESOLUTION = 20
ROWS_AT_ONE_TIME = 50
BLOCK = 500_000


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def write_contacts(path: Path, rows: int) -> None:
    """A list in the SocioPatterns form: time, agent, agent, with tabs and no header."""
    rng = np.random.default_rng(0)
    with path.open("w", newline="") as file:
        for start in range(0, rows, BLOCK):
            times = np.arange(start, min(start + BLOCK, rows)) // ROWS_AT_ONE_TIME * RESOLUTION
            first = rng.integers(AGENTS, size=len(times))
            second = (first + rng.integers(1, AGENTS, size=len(times))) % AGENTS
            block = pd.DataFrame({"t": 1_700_000_000 + times, "i": first, "j": second})
            block.to_csv(file, sep="\t", header=False, index=False)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def load(path: Path) -> ed.Scenario:
    """Read the file, and make a scenario of it, which indexes the contacts by frame."""
    return ed.Scenario(
        duration=1,
        disease=ed.SIS(infection_rate=1, healing_rate=1),
        initial=ed.Initial(count=1),
        network=ed.read_contacts(path, resolution=RESOLUTION, time_unit=3600),
    )


def measure(path: Path) -> Cost:
    """What loading costs, beyond the imports."""
    write_contacts(small := path.with_name("small.tsv"), 1000)
    load(small)
    memory, clock, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    load(path)
    return Cost(time.perf_counter() - clock, time.process_time() - cpu, peak_megabytes() - memory)


def in_own_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000, 10_000_000])
    costs: dict[int, Cost] = {}
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            # A child starts with its parent's peak, so the parent must stay small.
            in_own_process(write_contacts, path := Path(folder, "contacts.tsv"), rows)
            cost = costs[rows] = in_own_process(measure, path)
            print(
                f"{rows:>12,} rows, {path.stat().st_size / 1e6:4.0f} MB: {cost.seconds:6.2f} s "
                f"({cost.cpu_seconds:.2f} s of CPU), {cost.megabytes:5.0f} MB more at the peak"
            )
    for few, many in itertools.pairwise(costs):
        wall, cpu, memory = np.divide(costs[many], costs[few])
        print(
            f"{many / few:g} times the rows: {wall:.1f} times the time ({cpu:.1f} of CPU), "
            f"{memory:.1f} times the memory"
        )


if __name__ == "__main__":
    main()
