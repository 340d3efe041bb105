"""The state of one mean-field run, and how it moves along a batch."""

from typing import Any

import numpy as np

from epidrift_core.arrays import Bools, Floats
from epidrift_core.batch import Batch, Health
from epidrift_core.errors import UnsupportedError
from epidrift_core.interventions.rates import InfectionFeedback
from epidrift_core.parallel import Monitor
from epidrift_core.timeline import Timeline
from meanfield.equations import MeanField, take_steps
from meanfield.integrator import SCRATCH_ROWS, Pace, integrate
from meanfield.noise import NoiseSource

DEFAULT_TOLERANCE = 1e-5
_NO_NOISE = np.zeros((0, 2, 0))


class Integration:
    """An adaptive integration that goes on from call to call.

    Attributes:
        state: The unknowns. Assign to it, or change it between batches, to start from elsewhere.
    """

    def __init__(self, state: Floats, tolerance: float | None, monitor: Monitor | None) -> None:
        self.state = state
        self._tolerance = tolerance or DEFAULT_TOLERANCE
        self._monitor = monitor or Monitor()
        self._pace, self._work = Pace(), np.zeros((SCRATCH_ROWS, 0))

    def _integrate(
        self, system: Any, times: Floats, changes: Bools, probabilities: int, horizon: float = 0.0
    ) -> None:
        if self._work.shape[1] != len(self.state):
            self._work = np.zeros((SCRATCH_ROWS, len(self.state)))
            changes[0] = True
        self._pace = integrate(
            system,
            times,
            changes,
            self.state,
            probabilities,
            self._pace,
            self._tolerance,
            horizon,
            self._work,
            self._monitor.stop,
        )
        self._monitor.raise_if_stopped()
        if not self._pace.step:
            raise UnsupportedError(
                f"The equations could not be solved to the tolerance after time {times[0]:g}. "
                "Check for an enormous rate or weight, or change the unit of time."
            )


class MeanFieldSolver(Integration):
    """A `driving.Solver` whose `state` is p, then q with SIQ, then z with a resource."""

    def __init__(
        self,
        timeline: Timeline,
        tolerance: float | None = None,
        monitor: Monitor | None = None,
        noise: NoiseSource | None = None,
    ) -> None:
        parts = [timeline.infected]
        parts += [timeline.quarantined] if timeline.has_quarantine else []
        parts += [np.array([timeline.resource])] if timeline.has_resource else []
        super().__init__(np.concatenate(parts), tolerance, monitor)
        self._timeline, self._noise = timeline, noise
        self._batch: Batch | None = None
        self.has_caution = any(isinstance(rule, InfectionFeedback) for rule in timeline.rate_rules)

    def observe(self) -> Health:
        timeline, state = self._timeline, self.state[None].copy()
        infected, rest = state[:, : timeline.agents], state[:, timeline.agents :]
        quarantined = rest if timeline.has_quarantine else np.zeros(infected.shape)
        return Health(infected, quarantined, rest[0] if timeline.has_resource else np.zeros(1))

    def advance(self, batch: Batch, first: int, end: int) -> None:
        timeline, times = self._timeline, batch.times[first : end + 1]
        if batch is not self._batch:
            self._batch, self._changes = batch, batch.changes() | (self._noise is not None)
            self._is_unweighted = not timeline.time_step and bool((batch.weights.values == 1).all())
        system = MeanField(
            batch.weights,
            batch.rates,
            batch.frame.ravel()[first:end],
            batch.row.ravel()[first:end],
            self._noise.terms(batch, first, end) if self._noise else _NO_NOISE,
            timeline.has_quarantine,
            timeline.has_resource,
            self.has_caution,
            self._is_unweighted,
        )
        if h := timeline.time_step:
            steps = np.rint(np.diff(times) / h).astype(np.int64)
            independent = timeline.scenario.transmission == "independent"
            if not self._work.size:
                self._work = np.empty((2, len(self.state)))
            take_steps(system, steps, h, independent, self.state, self._work, self._monitor.stop)
            self._monitor.raise_if_stopped()
        else:
            probabilities = len(self.state) - timeline.has_resource
            self._integrate(system, times, self._changes[first:end], probabilities)
