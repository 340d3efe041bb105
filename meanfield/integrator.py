"""An adaptive exponential Runge–Kutta method, for any system of equations here.

Hubs make the equations stiff, and the stiffness is diagonal: ṗ_i = F_i − (F_i + δ_i) p_i. Each
step takes that decay exactly, and the rest by the fourth-order scheme of Krogstad (2005). The
error is judged from the defect of the step's own interpolant, at a quarter of the step and at
its end.

Most errors fade. Those made while infection invades, growing from almost nothing or spreading as
a front, add up to a shift in time instead. So the longer an invasion lasts, the tighter the steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from epidrift_core.arrays import Bools, Floats
from epidrift_core.compiled import compiler, inlined

_vectorised = compiler(_nrt=False, fastmath={"contract", "reassoc", "arcp"})
# The share of the tolerance that one step may use.
_STEP_SHARE = 0.3
# Values below this share of the largest probability are held to an absolute accuracy.
_FLOOR = 0.01
_INVADING_ABOVE, _INVADING_BELOW = 1e-6, 1e-4
_MOST_E_FOLDINGS = 2000.0
# Values below the first become 0. The second keeps that jump from passing for an error.
_SMALLEST, _LEAST_FLOOR = 1e-290, 1e-270
_SERIES_BELOW = 0.25
_ROUNDING = 1e-14

# The rows of the scratch table. A gap is a stage's non-linear part, less the start's.
SLOPE, DECAY, PHI1, PHI2, PHI3, STAGE, STAGE_SLOPE, STAGE_DECAY, MIDDLE_GAP, END_GAP, ERROR = range(
    11
)
SCRATCH_ROWS = 11


class Pace(NamedTuple):
    """What one call leaves for the next: the step to try, and the e-foldings of invasion so far."""

    step: float = math.inf
    e_foldings: float = 0.0


def evaluate(system: Any, stretch: int, state: Floats, slope: Floats, decay: Floats) -> None:
    """Write dy/dt into `slope`, and about −∂(dy_i/dt)/∂y_i, which is ≥ 0, into `decay`."""
    raise NotImplementedError("Only compiled code calls this.")


def register(system_type: type, equations: Callable[..., None]) -> None:
    """Make `evaluate` call these equations for this type of system."""

    def call(system, stretch, state, slope, decay):  # type: ignore[no-untyped-def]
        equations(system, stretch, state, slope, decay)

    def choose(system, stretch, state, slope, decay):  # type: ignore[no-untyped-def]
        return call if system.instance_class is system_type else None

    overload(evaluate, jit_options={"_nrt": False})(choose)


@compiler(_nrt=False)
def integrate(
    system: Any,
    times: Floats,
    changes: Bools,
    state: Floats,
    probabilities: int,
    pace: Pace,
    tolerance: float,
    horizon: float,
    work: Floats,
    stop: Bools,
) -> Pace:
    """Cross the stretches that `times` bound. A step of 0 in the result means failure.

    The first `probabilities` entries of `state` lie in [0, 1]. Where `changes` is false, `work`
    already holds the slope at the stretch's start. With a `horizon`, errors are not trusted to
    fade, and must add up to little over that time.
    """
    step, e_foldings = pace
    for stretch in range(len(changes)):
        if changes[stretch]:
            evaluate(system, stretch, state, work[SLOPE], work[DECAY])
        length, done = times[stretch + 1] - times[stretch], 0.0
        while done < length and not stop[0]:
            parts = np.ceil((length - done) / step * (1 - 1e-9))
            h = (length - done) / max(parts, 1.0)
            if done + h == done:
                return Pace(0.0, e_foldings)
            _try_step(system, stretch, state, h, work)
            drift = _drift(state, h, horizon, work) if horizon else 0.0
            error, growth = _judge(state, h, probabilities, work)
            allowed = _STEP_SHARE * tolerance / (1 + e_foldings / 2 if growth > 1 else 1)
            error = max(error / max(allowed, 1e-14), drift / tolerance)
            factor = min(10.0, max(0.1, 0.9 * error**-0.25)) if error == error else 0.1
            if error <= 1:
                if _accept(state, probabilities, work):
                    evaluate(system, stretch, state, work[SLOPE], work[DECAY])
                done = length if parts <= 1 else done + h
                e_foldings = min(e_foldings + min(math.log(growth), 1.0), _MOST_E_FOLDINGS)
            # A step that the stretch's end cut short says nothing against a longer one.
            step = max(step, h * factor) if factor >= 2 else h * factor
    return Pace(step, e_foldings)


@inlined
def _try_step(system: Any, stretch: int, state: Floats, h: float, work: Floats) -> None:
    """Leave the step's end in `work[STAGE]`, with its slope and decay beside it."""
    _quarter_phis(h, work[DECAY], work[PHI1], work[PHI2], work[PHI3])
    for number in range(5):
        _next_stage(number, state, h, work)
        evaluate(system, stretch, work[STAGE], work[STAGE_SLOPE], work[STAGE_DECAY])


@_vectorised
def _quarter_phis(h: float, decay: Floats, phi1: Floats, phi2: Floats, phi3: Floats) -> None:
    """φ_k(z) = Σ z^m / (m + k)! at z = −decay·h/4."""
    for i in range(len(decay)):
        z = -0.25 * h * decay[i]
        tail = 1 / 40320 + z * (1 / 362880 + z * (1 / 3628800 + z / 39916800))
        phi3[i] = 1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040 + z * tail))))
        phi2[i] = 0.5 + z * phi3[i]
        phi1[i] = 1 + z * phi2[i]
    for i in range(len(decay)):
        z = -0.25 * h * decay[i]
        if z < -_SERIES_BELOW:
            phi1[i] = math.expm1(z) / z
            phi2[i] = (phi1[i] - 1) / z
            phi3[i] = (phi2[i] - 0.5) / z


@inlined
def _phis(work: Floats, i: int, h: float, doublings: int) -> tuple[float, float, float]:
    """φ₁, φ₂ and φ₃ for half of the step (one doubling) or all of it (two)."""
    z, phi1, phi2, phi3 = -0.25 * h * work[DECAY, i], work[PHI1, i], work[PHI2, i], work[PHI3, i]
    for _ in range(doublings):
        exp_plus_1 = 2 + z * phi1
        phi3 = (phi3 * exp_plus_1 + phi2 + 0.5 * phi1) * 0.125
        z, phi1, phi2 = 2 * z, phi1 * exp_plus_1 * 0.5, (phi1 * phi1 + 2 * phi2) * 0.25
    return phi1, phi2, phi3


@inlined
def _gap(state: Floats, work: Floats, i: int) -> float:
    change = work[STAGE_SLOPE, i] - work[SLOPE, i]
    return change + work[DECAY, i] * (work[STAGE, i] - state[i])  # type: ignore[no-any-return]


@_vectorised
def _next_stage(number: int, state: Floats, h: float, work: Floats) -> None:
    """Where to evaluate next: twice at h/2, at h, on the interpolant at h/4, and at the result."""
    slope, stage, middle, end = work[SLOPE], work[STAGE], work[MIDDLE_GAP], work[END_GAP]
    if number == 0:
        for i in range(len(state)):
            stage[i] = state[i] + 0.5 * h * _phis(work, i, h, 1)[0] * slope[i]
    elif number == 1:
        for i in range(len(state)):
            middle[i] = _gap(state, work, i)
            stage[i] += h * _phis(work, i, h, 1)[1] * middle[i]
    elif number == 2:
        for i in range(len(state)):
            gap, (phi1, phi2, _) = _gap(state, work, i), _phis(work, i, h, 2)
            middle[i] = 0.5 * (middle[i] + gap)
            stage[i] = state[i] + h * (phi1 * slope[i] + 2 * phi2 * gap)
    elif number == 3:
        for i in range(len(state)):
            gap = end[i] = _gap(state, work, i)
            curve = work[PHI2, i] * (4 * middle[i] - gap) + work[PHI3, i] * (gap - 2 * middle[i])
            stage[i] = state[i] + 0.25 * h * (work[PHI1, i] * slope[i] + 0.25 * curve)
    else:
        for i in range(len(state)):
            work[ERROR, i] = abs(_gap(state, work, i) - (0.75 * middle[i] - 0.125 * end[i]))
            phi1, phi2, phi3 = _phis(work, i, h, 2)
            curve = phi2 * (4 * middle[i] - end[i]) + 4 * phi3 * (end[i] - 2 * middle[i])
            stage[i], work[PHI1, i] = state[i] + h * (phi1 * slope[i] + curve), phi1


@inlined
def _defect(state: Floats, work: Floats, i: int) -> float:
    """From the interpolant's defects at a quarter of the step and at its end."""
    return float(work[ERROR, i] / 4 + abs(_gap(state, work, i) - work[END_GAP, i]) / 6)


@_vectorised
def _judge(state: Floats, h: float, probabilities: int, work: Floats) -> tuple[float, float]:
    """The step's largest relative error, and the largest factor by which an invader grew."""
    stage, error, growth = work[STAGE], work[ERROR], work[PHI2]
    largest = _largest(stage[:probabilities], _SMALLEST)
    for i in range(len(state)):
        # A defect is damped only by a decay that lasts the step: a huge force may fade within it.
        lasting = h * max(work[PHI1, i], 1 / (1 + h * work[STAGE_DECAY, i]))
        defect = lasting * _defect(state, work, i)
        # However small, what grows at a steady exponential rate will matter in the end.
        rate, end_rate = work[SLOPE, i] / state[i], work[STAGE_SLOPE, i] / stage[i]
        steady = (i < probabilities) & (rate > 0) & (abs(end_rate - rate) < 1e-3 * h * rate**2)
        floor = _LEAST_FLOOR if steady else max(_FLOOR * largest, _LEAST_FLOOR)
        error[i] = defect / (max(abs(state[i]), abs(stage[i])) + floor)
        visible = steady | (state[i] > _INVADING_ABOVE * largest)
        invading = (i < probabilities) & visible & (state[i] < _INVADING_BELOW)
        growth[i] = abs(stage[i] / state[i]) if invading else 1.0
    return _largest(error, 0.0), _largest(growth, 1.0)


@_vectorised
def _drift(state: Floats, h: float, horizon: float, work: Floats) -> float:
    """The step's undamped error, over its share of the horizon or of all change to come.

    Where unknowns hold each other up, their decays cancel and leave a slow mode. Long steps then
    lag behind it, by too little for `_judge` to see in any one of them.
    """
    error, change = 0.0, 0.0
    for i in range(len(state)):
        error = max(error, _defect(state, work, i) - _ROUNDING * work[DECAY, i])
        change = max(change, abs(work[STAGE, i] - state[i]))
    return h * error / (h / horizon + change)


@inlined
def _largest(values: Floats, least: float) -> float:
    """The largest magnitude, or NaN if there is one. As integers, the comparisons vectorise."""
    top = np.float64(least).view(np.int64)
    for i in range(len(values)):
        top = max(top, np.float64(abs(values[i])).view(np.int64))
    return np.int64(top).view(np.float64)


@compiler(_nrt=False)
def _accept(state: Floats, probabilities: int, work: Floats) -> bool:
    """Take the step, and say whether a value was cut, so that the slopes are out of date.

    A probability can be outside [0, 1] only by the error just accepted.
    """
    for i in range(len(state)):
        state[i] = work[STAGE, i] if abs(work[STAGE, i]) > _SMALLEST else 0.0
        work[SLOPE, i], work[DECAY, i] = work[STAGE_SLOPE, i], work[STAGE_DECAY, i]
    for i in range(probabilities):
        state[i] = min(max(state[i], 0.0), 1.0)
    is_cut = False
    for i in range(len(state)):
        is_cut |= state[i] != work[STAGE, i]
    return is_cut
