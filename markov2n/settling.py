"""Step a chain until what survives has a steady shape, which then only fades.

Nothing is subtracted, so the tiny chances next to extinction keep their relative accuracy, and
so does the rate of fading that they give.
"""

import math
from dataclasses import dataclass

import numpy as np

from epidrift_core.arrays import Floats, Ints
from markov2n.dynamics import Dynamics, vectors_for

SETTLING_VECTORS = 4
# Below this, chances have lost digits to underflow.
LEAST_CHANCE = 1e-280
_SETTLED = 1e-11


@dataclass(frozen=True)
class SlowMode:
    """After `steps` steps, `mass` survives with the distribution `shape`.

    Attributes:
        loss: The share of it that ends at each later step.
        steps_survived: The sum of the surviving mass over all earlier steps.
    """

    shape: Floats
    loss: float
    steps: int
    mass: float
    steps_survived: float


def settle(
    dynamics: Dynamics, start: Floats, ended: Ints, most_steps: float, least_mass: float = 0.0
) -> SlowMode | None:
    """The slow mode that a distribution reaches, or None if it does not in so many steps.

    Args:
        dynamics: The chain.
        start: The distribution, which must have some mass outside `ended`.
        ended: The states in which mass no longer counts.
        most_steps: When to give up.
        least_mass: Stop, whatever the shape, once less than this survives.
    """
    mode = _iterate(dynamics, start, ended, most_steps, least_mass)
    if mode is None or mode.mass < least_mass or mode.loss * mode.steps > 1e-2:
        return mode
    # A mix of modes that are all too slow to see also looks steady, but would keep a tilt.
    tilted = np.linspace(1, 2, len(start))
    tilted *= mode.shape
    again = _iterate(dynamics, tilted, ended, most_steps, 0.0)
    return mode if again and np.abs(again.shape - mode.shape).sum() < 100 * _SETTLED else None


def _iterate(
    dynamics: Dynamics, start: Floats, ended: Ints, most_steps: float, least_mass: float
) -> SlowMode | None:
    shape, spare = (vectors_for(dynamics.space, 1)[0] for _ in range(2))
    shape[:] = start
    shape[ended] = 0
    mass = float(shape.sum())
    shape /= mass
    earlier, earlier_loss, survived, steps, next_check = shape.copy(), math.nan, 0.0, 0, 32
    while steps < most_steps:
        dynamics.step(shape, spare)
        lost = float(spare[ended].sum())
        spare[ended] = 0
        kept = float(spare.sum())
        loss = lost / (lost + kept)
        if not kept or mass < least_mass:
            return SlowMode(shape, loss, steps, mass, survived)
        if steps == next_check:
            # Compare across a fifth of the time so far, so that slow drift adds up and shows.
            is_steady = abs(loss - earlier_loss) <= _SETTLED * loss + LEAST_CHANCE * _SETTLED
            if is_steady and not (shape > earlier * (1 + _SETTLED) + LEAST_CHANCE).any():
                return SlowMode(shape, loss, steps, mass, survived)
            earlier[:], earlier_loss, next_check = shape, loss, steps + max(32, steps // 4)
        survived, mass, steps = survived + mass, mass * kept / (lost + kept), steps + 1
        spare *= 1 / kept
        shape, spare = spare, shape
    return None
