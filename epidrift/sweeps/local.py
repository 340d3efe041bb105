"""Solve cells on this computer's cores.

They run on threads, since the kernels release the GIL. So nothing forks, a script needs no
`__main__` guard, and the functions and classes of a notebook work as they are.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from threadpoolctl import threadpool_limits

from epidrift.sweeps.cells import Cell, Progress, failed
from epidrift.sweeps.measures import Outcome

Finish = Callable[[Cell, Outcome], None]

_POLL_SECONDS = 0.1
_SECONDS_TO_STOP = 0.5
# From these sizes on, a back end keeps all cores busy with a single cell.
_MANY_STATES = 2**20
_LARGE_EFFORT = 1e7
_REPLICATES_A_CORE = 8


class Stopped(BaseException):
    """Unwinds a cell that is no longer wanted. It is no failure, so it is no `Exception`."""


def solve_locally(cells: Sequence[Cell], cores: int, finish: Finish, progress: Progress) -> None:
    """Solve small cells side by side, then large ones in turn, each with all the cores."""
    large = [cell for cell in cells if _fills(cell, cores)]
    small = [cell for cell in cells if not _fills(cell, cores)]
    shares: dict[Cell, float] = {}
    # BLAS would otherwise start its own threads under each of ours.
    with threadpool_limits(limits=1, user_api="blas"):
        for group, lanes in ((small, min(cores, len(small))), (large, 1)):
            if group:
                crew = _Crew(group, finish, shares)
                crew.work(lanes, cores, lambda: progress(sum(shares.copy().values()) / len(cells)))


def _fills(cell: Cell, cores: int) -> bool:
    """Whether to run a cell alone, which also gives a large chain all the memory."""
    if cell.backend == "exact":
        base = 3 if "quarantine_rate" in cell.scenario.disease.rates() else 2
        return bool(base ** min(len(cell.scenario.network.roster()), 64) >= _MANY_STATES)
    is_wide = cell.options.replicates >= _REPLICATES_A_CORE * cores
    return cell.backend == "agents" and is_wide and cell.effort >= _LARGE_EFFORT


class _Crew:
    """Threads that take cells from one queue, while the caller's thread waits for Ctrl-C."""

    def __init__(self, cells: Sequence[Cell], finish: Finish, shares: dict[Cell, float]) -> None:
        self._waiting, self._finish, self._shares = deque(cells), finish, shares
        self._stop = threading.Event()
        self._errors: list[BaseException] = []

    def work(self, lanes: int, cores: int, report: Callable[[], None]) -> None:
        # Daemons, so that a cell which is stuck in the compiler cannot hold up the exit.
        threads = [
            threading.Thread(target=self._lane, args=[(cores + lane) // lanes], daemon=True)
            for lane in range(lanes)
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive() and not self._errors:
                    thread.join(_POLL_SECONDS)
                    report()
        finally:
            self._stop.set()
            deadline = time.monotonic() + _SECONDS_TO_STOP
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(0.0, deadline - time.monotonic()))
        if self._errors:
            raise self._errors[0]

    def _lane(self, workers: int) -> None:
        try:
            while (cell := self._next()) is not None:
                self._finish(cell, self._solve(cell, workers))
                self._shares[cell] = 1.0
        except Stopped:
            pass
        except BaseException as error:
            self._errors.append(error)

    def _next(self) -> Cell | None:
        try:
            return None if self._stop.is_set() else self._waiting.popleft()
        except IndexError:
            return None

    def _solve(self, cell: Cell, workers: int) -> Outcome:
        def progress(share: float) -> None:
            if self._stop.is_set():
                raise Stopped
            self._shares[cell] = share

        try:
            return cell.solve(workers, progress)
        except (Exception, SystemExit) as error:
            return failed(error)
