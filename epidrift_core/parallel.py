"""Run jobs on threads, while the caller stays free to show progress and to hear Ctrl-C."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

import numpy as np

from epidrift_core.arrays import Bools, Floats

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Monitor:
    """A job's link to its caller, in arrays that kernels can read and write.

    Attributes:
        stop: `stop[0]` turns true when the job should give up.
        done: The job keeps its share of work done in `done[0]`.
    """

    stop: Bools = field(default_factory=lambda: np.zeros(1, dtype=bool))
    done: Floats = field(default_factory=lambda: np.zeros(16))  # A cache line to itself.

    def raise_if_stopped(self) -> None:
        if self.stop[0]:
            raise CancelledError


def in_background(work: Callable[[], Outcome]) -> "Future[Outcome]":
    """Start work on a daemon thread, so that an interrupt never waits for a compilation."""
    future: Future[Outcome] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def run_jobs(
    work: Callable[[Job, Monitor], Outcome],
    jobs: Sequence[Job],
    workers: int,
    progress: Callable[[float], None],
) -> Iterator[Outcome]:
    """The outcome of each job, in order. At most `workers` are in hand at once."""
    stop = np.zeros(1, dtype=bool)
    running: list[tuple[Future[Outcome], Monitor]] = []

    def start(job: Job) -> tuple["Future[Outcome]", Monitor]:
        monitor = Monitor(stop)
        return in_background(lambda: work(job, monitor)), monitor

    try:
        for finished in range(len(jobs)):
            running.extend(map(start, jobs[finished + len(running) : finished + workers]))
            while not wait([running[0][0]], timeout=0.1).done:
                progress((finished + sum(job[1].done[0] for job in running)) / len(jobs))
            yield running.pop(0)[0].result()
            progress((finished + 1) / len(jobs))
    finally:
        stop[0] = True


def read_ahead(items: Iterator[Outcome]) -> Iterator[Outcome]:
    """The same items, each made on another thread while the one before is in use."""
    coming = in_background(lambda: list(islice(items, 1)))
    while found := coming.result():
        coming = in_background(lambda: list(islice(items, 1)))
        yield found[0]


def split(replicates: range, size: int) -> list[range]:
    """Consecutive ranges of at most `size`."""
    return [replicates[start : start + size] for start in range(0, len(replicates), size)]
