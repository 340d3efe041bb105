"""The limit cycle of a periodic mean field: a fixed point of the map over one period."""

import numpy as np
from scipy.sparse import linalg

from epidrift_core.arrays import Bools, Floats
from epidrift_core.clock import distinct_times
from meanfield.solver import MeanFieldSolver
from meanfield.stability.system import LinearSystem
from meanfield.steady.support import Support, unsettled

_TOLERANCE = 1e-11
_ACCURACY = 1e-8
_NUDGE = 1e-6
_PLAIN_PERIODS = 3
_MOST_STEPS = 60


def find_cycle(support: Support, reports: int) -> tuple[Floats, Floats]:
    """Times across one period, and the solver's state at each."""
    system, span = support.system, support.system.span
    state = _fixed_point(support)
    times = np.linspace(span.start, span.end, reports + 1)
    times = distinct_times(system.timeline.snapped(times))
    finer = LinearSystem(system.timeline.scenario, span, times)
    solver, states = _solver_at(finer, state), []
    for batch, stretches in finer.batches():
        for stretch in range(stretches.start, stretches.stop):
            if batch.report[stretch] >= 0:
                states.append(solver.state.copy())
            solver.advance(batch, stretch, stretch + 1)
    return times, np.array([*states, solver.state])


def _solver_at(system: LinearSystem, state: Floats) -> MeanFieldSolver:
    solver = MeanFieldSolver(system.timeline, _TOLERANCE)
    solver.state = state.copy()
    return solver


def _after_period(system: LinearSystem, state: Floats) -> Floats:
    solver = _solver_at(system, state)
    for batch, stretches in system.batches():
        solver.advance(batch, stretches.start, stretches.stop)
    return solver.state


def _fixed_point(support: Support) -> Floats:
    """Newton's method from above, which leads to the greatest fixed point and not to 0."""
    system, free = support.system, support.free
    state, ceiling = 0.9 * free + support.full, np.ones(system.nodes)
    ceiling[system.timeline.agents :] = np.inf
    if system.timeline.has_quarantine:
        state, free, ceiling = np.append(state, 0 * state), np.tile(free, 2), np.tile(ceiling, 2)
    if not free.any():
        return np.asarray(state)
    if system.timeline.has_resource and free[-1]:
        inflow = system.tabulate(lambda jacobian: jacobian.inflow()[-1])[1]
        state[-1] = inflow.max() / -system.survey.alone[-1]
    for _ in range(_PLAIN_PERIODS):
        state = _after_period(system, state)
    for _ in range(_MOST_STEPS):
        change = _newton_step(system, state, free, ceiling)
        # No value may jump to 0, from where an epidemic cannot come back.
        state[free] = np.clip(state[free] + change, state[free] / 100, ceiling[free])
        if (np.abs(change) <= _ACCURACY * np.maximum(state[free], 1)).all():
            return np.asarray(state)
    raise unsettled()


def _newton_step(system: LinearSystem, state: Floats, free: Bools, ceiling: Floats) -> Floats:
    # Differences are taken just inside the bounds, beyond which the map is not defined.
    base = np.where(free, np.clip(state, _NUDGE, ceiling - _NUDGE), state)
    image = _after_period(system, base)

    def shortfall(direction: Floats) -> Floats:
        """(I − J) times a direction, where J is the derivative of the map."""
        size, nudged = _NUDGE / (np.abs(direction).max() or 1), base.copy()
        nudged[free] += size * direction
        return np.asarray(direction - (_after_period(system, nudged) - image)[free] / size)

    residual = (_after_period(system, state) - state)[free]
    operator = linalg.LinearOperator((len(residual),) * 2, shortfall, dtype=float)
    return np.asarray(linalg.gmres(operator, residual, rtol=1e-4, restart=80, maxiter=2)[0])
