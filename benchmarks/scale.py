"""How large a scenario can be, and how time and memory grow with it."""

import shutil
import statistics
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import psutil

import epidrift as ed
from benchmarks.agreement import same_mean
from benchmarks.measuring import Work, measure, whole_run
from benchmarks.report import Line, at_most, fits, timed
from benchmarks.workloads import barabasi, bouncing

_GB = 1e9
# The allocator alone moves a process's peak by a few percent.
_SAME_MEMORY = 1.1


def exact_26(quick: bool) -> Iterator[Line]:
    return _large_chain(18 if quick else 26, 3 * _GB)


def exact_28(quick: bool) -> Iterator[Line]:
    return _large_chain(20 if quick else 28, psutil.virtual_memory().total)


def _large_chain(agents: int, limit: float) -> Iterator[Line]:
    size = (agents, 5)
    yield Line(f"Exact chain, {agents} bouncing agents, {size[1]} frames")
    yield timed("epidrift", ours := measure(partial(whole_run, bouncing, "exact"), size, (14, 2)))
    yield fits(ours, limit)
    sampled = ed.run(bouncing(size), replicates=200_000)
    label = "prevalence, against 200,000 runs of agents"
    yield same_mean(label, ours.answer[0], sampled.prevalence, sampled.prevalence_error)


def line_of_12(duration: float) -> ed.Scenario:
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=0.215),
        network=ed.Line(agents=12),
        initial=ed.Initial(fraction=1.0),
        duration=duration,
    )


def long_line(quick: bool) -> Iterator[Line]:
    prepare = partial(whole_run, line_of_12, "exact")
    yield Line("Exact chain, static line of 12, β = 1, δ = 0.215")
    yield timed("T = 100", short := measure(prepare, 100, 100))
    yield timed("T = 10,000", long := measure(prepare, 10_000, 100))
    yield at_most("ratio of times", long.seconds / short.seconds, 10)


def million_moving(quick: bool) -> Iterator[Line]:
    agents, frames = size = (50_000, 20) if quick else (1_000_000, 100)
    yield Line(f"One run of {agents:,} bouncing agents, {frames} frames")
    prepare = partial(whole_run, bouncing, "agents", replicates=1)
    yield timed("epidrift", ours := measure(prepare, size, (1000, 10)))
    yield fits(ours, 2 * _GB)


def siq_with_feedback(backend: str, agents: int) -> Work:
    """The time includes making the scenario and generating its graph."""

    def work() -> None:
        scenario = ed.Scenario(
            disease=ed.SIQ(
                infection_rate=ed.Uniform(low=0.2, high=0.6),
                quarantine_rate=ed.Uniform(low=0.2, high=0.6),
                release_rate=ed.Uniform(low=0.2, high=0.6),
            ),
            network=ed.BarabasiAlbert(agents=agents, links=3, weight=ed.Uniform(low=0.2, high=0.8)),
            initial=ed.Initial(probability=0.5),
            interventions=[ed.InfectionFeedback(gain=0.9)],
            time_step=1,
            duration=100,
        )
        ed.run(scenario, backend, replicates=1 if backend == "agents" else None)

    return work


def million_siq(quick: bool) -> Iterator[Line]:
    agents = 50_000 if quick else 1_000_000
    yield Line(f"SIQ with feedback, 100 steps, Barabási–Albert graph of {agents:,} generated too")
    for backend in ("agents", "meanfield"):
        yield timed(backend, ours := measure(partial(siq_with_feedback, backend), agents, 1000))
        yield fits(ours, 2 * _GB)


def _one_moving_run(agents: int) -> Work:
    return whole_run(bouncing, "agents", (agents, 50), replicates=1)


def tenfold(quick: bool) -> Iterator[Line]:
    sizes = (1000, 10_000) if quick else (10_000, 100_000, 1_000_000)
    families: dict[str, Callable[[int], Work]] = {
        "One run of bouncing agents, 50 frames": _one_moving_run,
        "One run of SIQ with feedback": partial(siq_with_feedback, "agents"),
        "The mean field of SIQ with feedback": partial(siq_with_feedback, "meanfield"),
        "One run of SIS on a Barabási–Albert graph, T = 5": partial(
            whole_run, partial(barabasi, 5.0), "agents", replicates=1
        ),
    }
    for title, prepare in families.items():
        yield Line(title)
        seconds = {}
        for agents in sizes:
            yield timed(f"{agents:,} agents", ours := measure(prepare, agents, 1000))
            seconds[agents] = ours.seconds
        for fewer, more in pairwise(sizes):
            yield at_most(f"time from {fewer:,} to {more:,}", seconds[more] / seconds[fewer], 15)


def memory_by_duration(quick: bool) -> Iterator[Line]:
    crowd, chain = (1000, 8) if quick else (10_000, 12)
    for backend, agents, frames, options in (
        ("agents", crowd, 200, {"replicates": 1}),
        ("meanfield", crowd, 200, {}),
        # Frames wait in a buffer of fixed size, which takes about 10,000 small ones to fill.
        ("exact", chain, 200 if quick else 20_000, {}),
    ):
        yield Line(f"{backend}, {agents:,} bouncing agents")
        prepare, warm_up = partial(whole_run, bouncing, backend, **options), (agents, 10)
        measure(prepare, warm_up, warm_up)  # The compiler's memory would hide any growth.
        runs = []
        for count in (frames, 10 * frames):
            runs.append(measure(prepare, (agents, count), warm_up))
            yield timed(f"{count:,} frames", runs[-1])
        yield at_most("ratio of memory", runs[1].peak_bytes / runs[0].peak_bytes, _SAME_MEMORY)


def start_up(quick: bool) -> Iterator[Line]:
    command = shutil.which("epidrift", path=sysconfig.get_path("scripts")) or "epidrift"
    yield Line("Whole commands, with the kernels cached")
    for arguments in (["--help"], ["run", "bouncing"]):
        moments = []
        for _ in range(3 if quick else 7):
            subprocess.run([command, *arguments], check=True, capture_output=True)
            moments.append(time.perf_counter())  # The first run is the warm-up.
        seconds = statistics.median(np.diff(moments))
        yield Line(f"epidrift {' '.join(arguments)}", f"{seconds:7.2f} s")
