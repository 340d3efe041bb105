"""Noise as a term of the ODE, p (1 − p) (u + v p), in which u and v are held between draws.

Generic noise is that by definition. Itô noise is its Wong–Zakai approximation: dW/dt is held over
each step, with the drift −½ g g′ that turns the Stratonovich limit into Itô's. That has strong
order 1 here, and the term vanishes at p = 0 and p = 1, so nothing is ever clipped.
"""

import math

import numpy as np

from epidrift_core.arrays import Floats
from epidrift_core.batch import Batch
from epidrift_core.clock import Clock
from epidrift_core.noise import ItoNoise, Noise
from epidrift_core.timeline import Timeline
from epidrift_core.values import resolve


class NoiseSource:
    """The noise of one replicate, read forwards in time."""

    def __init__(self, noise: Noise, timeline: Timeline, rng: np.random.Generator) -> None:
        self._noise, self._rng, self._rank = noise, rng, timeline.roster.rank
        self._clock = Clock.regular(noise.interval)
        self._gain = timeline.context.once(
            "noise gain", lambda: resolve(noise.gain, timeline.context, "noise.gain")
        )
        self._tick, self._terms = -1, np.zeros((1, 2, timeline.agents))
        self._batch: Batch | None = None

    def terms(self, batch: Batch, first: int, end: int) -> Floats:
        """u and v on these stretches, as stretches × 2 × agents."""
        if batch is not self._batch:
            ticks = self._clock.tick_at(batch.times[:-1])
            new = self._rng.standard_normal((ticks[-1] - self._tick, len(self._rank)))
            self._terms = np.concatenate([self._terms[-1:], self._scaled(new[:, self._rank])])
            self._batch, self._which, self._tick = batch, ticks - self._tick, int(ticks[-1])
        return self._terms[self._which[first:end]]

    def _scaled(self, draws: Floats) -> Floats:
        terms = np.zeros((len(draws), 2, len(self._rank)))
        if isinstance(self._noise, ItoNoise):
            terms[:, 0] = self._gain * (draws / math.sqrt(self._noise.step) - self._gain / 2)
            terms[:, 1] = self._gain**2
        else:
            terms[:, 1] = self._gain * draws
        return terms
