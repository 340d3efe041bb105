"""An adaptive exponential Runge–Kutta method, for any system of equations here.

Hubs make the equations stiff, and the stiffness is diagonal: ṗ_i = F_i − (F_i + δ_i) p_i. Each
step takes that decay exactly, and the rest by the fourth-order scheme of Krogstad (2005). The
error is judged from the defect of the step's own interpolant, at a quarter of the step and at
its end.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from epidrift_core.arrays import Bools, Floats
from epidrift_core.compiled import compiler, inlined, kernel

_vectorised = compiler(fastmath={"contract", "reassoc", "arcp"})
# Values below this share of the largest probability are held to an absolute accuracy.
_FLOOR = 0.01
_SMALLEST = 1e-290
_SERIES_BELOW = 0.25


class Scratch(NamedTuple):
    """Vectors as long as the state. A gap is a stage's non-linear part, less the start's."""

    slope: Floats
    decay: Floats
    phi1: Floats
    phi2: Floats
    phi3: Floats
    stage: Floats
    stage_slope: Floats
    stage_decay: Floats
    middle_gap: Floats
    end_gap: Floats
    error: Floats

    @staticmethod
    def for_size(size: int) -> "Scratch":
        return Scratch(*np.zeros((len(Scratch._fields), size + 8))[:, :size])


def evaluate(system: Any, stretch: int, state: Floats, slope: Floats, decay: Floats) -> None:
    """Write dy/dt into `slope`, and about −∂(dy_i/dt)/∂y_i, which is ≥ 0, into `decay`."""
    raise NotImplementedError("Only compiled code calls this.")


def register(system_type: type, equations: Callable[..., None]) -> None:
    """Make `evaluate` call these equations for this type of system."""

    def call(system, stretch, state, slope, decay):  # type: ignore[no-untyped-def]
        equations(system, stretch, state, slope, decay)

    def choose(system, stretch, state, slope, decay):  # type: ignore[no-untyped-def]
        return call if system.instance_class is system_type else None

    overload(evaluate)(choose)


@kernel
def integrate(
    system: Any,
    times: Floats,
    changes: Bools,
    state: Floats,
    probabilities: int,
    step: float,
    tolerance: float,
    work: Scratch,
    stop: Bools,
) -> float:
    """Cross the stretches that `times` bound, and return the next step to try, or 0 on failure.

    The first `probabilities` entries of `state` lie in [0, 1]. Where `changes` is false, `work`
    already holds the slope at the stretch's start.
    """
    for stretch in range(len(changes)):
        if changes[stretch]:
            evaluate(system, stretch, state, work.slope, work.decay)
        length, done = times[stretch + 1] - times[stretch], 0.0
        while done < length and not stop[0]:
            parts = np.ceil((length - done) / step * (1 - 1e-9))
            h = (length - done) / max(parts, 1.0)
            if done + h == done:
                return 0.0
            _try_step(system, stretch, state, h, work)
            error = _error(state, h, probabilities, work) / tolerance
            factor = min(10.0, max(0.1, 0.9 * error**-0.25)) if error == error else 0.1
            if error <= 1:
                _accept(state, probabilities, work)
                done = length if parts <= 1 else done + h
            # A step that the stretch's end cut short says nothing against a longer one.
            step = max(step, h * factor) if factor >= 2 else h * factor
    return step


@kernel
def _try_step(system: Any, stretch: int, state: Floats, h: float, work: Scratch) -> None:
    """Leave the step's end in `work.stage`, with its slope and decay beside it."""
    _quarter_phis(h, work.decay, work.phi1, work.phi2, work.phi3)
    for number in range(5):
        _next_stage(number, state, h, work)
        evaluate(system, stretch, work.stage, work.stage_slope, work.stage_decay)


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
def _doubled(z: float, phi1: float, phi2: float, phi3: float) -> tuple[float, float, float, float]:
    """2z and the φ functions there."""
    exp = 1 + z * phi1
    third = (phi3 * (exp + 1) + phi2 + 0.5 * phi1) * 0.125
    return 2 * z, phi1 * (exp + 1) * 0.5, (phi1 * phi1 + 2 * phi2) * 0.25, third


@_vectorised
def _next_stage(number: int, state: Floats, h: float, work: Scratch) -> None:
    """Where to evaluate next: twice at h/2, at h, on the interpolant at h/4, and at the result."""
    slope, decay, phi1, phi2, phi3, stage, stage_slope, _, middle, end, error = work
    for i in range(len(state)):
        gap = stage_slope[i] - slope[i] + decay[i] * (stage[i] - state[i])
        z, half1, half2, half3 = _doubled(-0.25 * h * decay[i], phi1[i], phi2[i], phi3[i])
        _, full1, full2, full3 = _doubled(z, half1, half2, half3)
        if number == 0:
            stage[i] = state[i] + 0.5 * h * half1 * slope[i]
        elif number == 1:
            middle[i] = gap
            stage[i] += h * half2 * gap
        elif number == 2:
            middle[i] = 0.5 * (middle[i] + gap)
            stage[i] = state[i] + h * (full1 * slope[i] + 2 * full2 * gap)
        elif number == 3:
            end[i] = gap
            curve = phi2[i] * (4 * middle[i] - gap) + phi3[i] * (gap - 2 * middle[i])
            stage[i] = state[i] + 0.25 * h * (phi1[i] * slope[i] + 0.25 * curve)
        else:
            error[i] = abs(gap - (0.75 * middle[i] - 0.125 * end[i]))
            curve = full2 * (4 * middle[i] - end[i]) + 4 * full3 * (end[i] - 2 * middle[i])
            stage[i] = state[i] + h * (full1 * slope[i] + curve)
            phi1[i] = full1


@_vectorised
def _error(state: Floats, h: float, probabilities: int, work: Scratch) -> float:
    """The largest error of the step, each relative to its own value's size."""
    slope, decay, phi1, _, _, stage, stage_slope, _, _, end, error = work
    largest = _SMALLEST
    for i in range(probabilities):
        largest = max(largest, stage[i])
    for i in range(len(state)):
        gap = stage_slope[i] - slope[i] + decay[i] * (stage[i] - state[i])
        defect = h * phi1[i] * (error[i] / 4 + abs(gap - end[i]) / 6)
        # However small, what grows at a steady exponential rate will matter in the end.
        rate, end_rate = slope[i] / state[i], stage_slope[i] / stage[i]
        steady = (i < probabilities) & (rate > 0) & (abs(end_rate - rate) < 1e-3 * h * rate**2)
        floor = _SMALLEST if steady else _FLOOR * largest
        error[i] = defect / (max(abs(state[i]), abs(stage[i])) + floor)
    worst, total = 0.0, 0.0
    for value in error:
        worst, total = max(worst, value), total + value
    return worst if total == total else np.nan


@kernel
def _accept(state: Floats, probabilities: int, work: Scratch) -> None:
    """Take the step. A probability can be outside [0, 1] only by the error just accepted."""
    slope, decay, _, _, _, stage, stage_slope, stage_decay, _, _, _ = work
    for i in range(len(state)):
        state[i] = stage[i] if abs(stage[i]) > _SMALLEST else 0.0
        slope[i], decay[i] = stage_slope[i], stage_decay[i]
    for i in range(probabilities):
        state[i] = min(max(state[i], 0.0), 1.0)
