"""The growth rate ln ρ(Φ) / T, and the scale of infection at which it is 0."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.sparse import linalg as sparse_linalg

from epidrift_core.arrays import Bools, Floats, Ints
from epidrift_core.errors import UnsupportedError
from meanfield.stability.flow import NOTHING
from meanfield.stability.spectrum import Jacobian
from meanfield.stability.system import LinearSystem

_ACCURACY = 1e-11
_MOST_ROUNDS = 400
_ROUNDS_BETWEEN_ATTEMPTS = 8
# Φ is formed for this many nodes, or for more if that takes less than _DENSE_WORK.
_DENSE_UP_TO = 48
_DENSE_WORK = 2e7
_DENSE_AT_MOST = 600
# On a very long chain the leading eigenvalues crowd together, and this must do for ln ρ.
_COARSE_SLACK = 1e-7
# An eigenvalue far below the matrix's row sums is lost in their rounding.
_LEAST_TRUSTED = 0.01


class Growth(NamedTuple):
    """A growth rate, and how far from it the true one may lie."""

    rate: float
    error: float

    @property
    def sign(self) -> int:
        """1 or -1, and 0 where rounding leaves that open."""
        return 0 if abs(self.rate) <= self.error else int(math.copysign(1, self.rate))


def growth(system: LinearSystem, scale: float = 1.0, among: Bools | None = None) -> Growth:
    """The growth rate with every β and b times `scale`, on all nodes or `among` some."""
    among = np.ones(system.nodes, dtype=bool) if among is None else among
    if system.span.kind == "static":
        jacobian = system.first_jacobian(scale).among(among)
        rate, typical = float(system.as_growth(jacobian.abscissa())), jacobian.loss.max(initial=0)
        return Growth(rate, 10 * _ACCURACY * (typical + _size(rate)))
    length, survey = system.span.length, system.survey
    slack = _ACCURACY * survey.fastest_loss * length + 1e-15 * (10 + survey.stretches)
    radius = _Radius(system, scale, among, slack)
    logarithm = radius.logarithm()
    return Growth(logarithm / length, 10 * (radius.slack + _ACCURACY * _size(logarithm)) / length)


def _size(value: float) -> float:
    return abs(value) if math.isfinite(value) else 0.0


def critical_scale(system: LinearSystem, rate: float) -> float:
    """The factor on β and b that makes the growth rate 0, given the rate at a factor of 1."""
    alone = float(system.survey.alone.max())
    if alone == 0:
        return 0.0
    if not system.components.has_cycle or rate == -math.inf:
        return math.inf

    @functools.cache
    def rate_at(scale: float) -> float:
        return rate if scale == 1 else growth(system, scale).rate

    # The rate rises with the scale, and often almost in a straight line.
    guess = alone / (alone - rate) if -math.inf < alone < rate else 1.0
    low = high = min(guess, 4.0)
    factor = 1.1
    while rate_at(low) > 0:
        low, high, factor = low / factor, low, min(factor**2, 4.0)
    while rate_at(high) < 0:
        low, high, factor = high, high * factor, min(factor**2, 4.0)
        if high > 1e250:
            return math.inf
    return (
        low if low == high else float(optimize.brentq(rate_at, low, high, xtol=1e-300, rtol=1e-10))
    )


class _Radius:
    """Finds ρ(Φ) with Φ as an operator.

    For a positive x, each block's radius lies between the least and the greatest (Φx)_i / x_i
    (Collatz and Wielandt). Power iteration closes that gap quickly on a long span. On a short one
    it only rules blocks out and balances Φ, and an eigenvalue solver does the rest.
    """

    def __init__(self, system: LinearSystem, scale: float, among: Bools, slack: float) -> None:
        self._system, self._scale, self.slack = system, scale, slack
        self._blocks: Ints = np.where(among, system.components.block, -1)
        self._nodes: Ints = np.flatnonzero(among)
        self._logs: Floats = np.zeros(len(self._nodes))

    def logarithm(self) -> float:
        gap, next_attempt = math.inf, 2
        for round_ in range(_MOST_ROUNDS):
            ratios = self._log_ratios()
            if not len(ratios):
                return -math.inf
            low, high, ratios = self._narrow(ratios)
            if high - low <= self.slack + _ACCURACY * abs(high):
                return (low + high) / 2
            is_slow, gap = high - low > gap / 4, high - low
            if is_slow and round_ >= next_attempt:
                if (radius := self._balanced_radius(high)) >= _LEAST_TRUSTED:
                    return high + math.log(radius)
                next_attempt = round_ + _ROUNDS_BETWEEN_ATTEMPTS
            # Half a move damps the swing of an infection that is passed round in a circle.
            self._logs += ratios / 2 if is_slow and round_ % 2 else ratios
        raise _unsettled()

    def _apply(self, columns: Floats) -> tuple[Floats, Floats]:
        """D⁻¹ Φ D times these columns, for D = diag(x), as rows and their scales."""
        values = np.zeros((self._system.nodes, columns.shape[1]))
        logs = np.full(self._system.nodes, NOTHING)
        values[self._nodes] = columns
        logs[self._nodes] = np.where(columns.any(axis=1), self._logs, NOTHING)
        self._system.carry(self._scale, self._blocks, values, logs)
        return values[self._nodes], logs[self._nodes] - self._logs

    def _log_ratios(self) -> Floats:
        """ln((Φx)_i / x_i). A node that Φ always empties has no part in the radius, and goes."""
        while True:
            ratios = self._apply(np.ones((len(self._nodes), 1)))[1]
            if (kept := ratios > NOTHING / 2).all():
                return ratios
            self._nodes, self._logs = self._nodes[kept], self._logs[kept]

    def _narrow(self, ratios: Floats) -> tuple[float, float, Floats]:
        """Bound ln ρ, and drop the blocks that cannot lead. Gives the ratios less their peaks."""
        block = self._blocks[self._nodes]
        lows, highs = np.full(self._system.nodes, np.inf), np.full(self._system.nodes, -np.inf)
        np.minimum.at(lows, block, ratios)
        np.maximum.at(highs, block, ratios)
        low = float(lows[block].max())
        kept = highs[block] >= low
        self._blocks[highs[self._blocks] < low] = -1
        self._nodes, self._logs = self._nodes[kept], self._logs[kept]
        return low, float(ratios.max()), (ratios - highs[block])[kept]

    def _balanced(self, columns: Floats, high: float) -> Floats:
        values, logs = self._apply(columns)
        return np.asarray(values * np.exp(logs - high)[:, None])

    def _balanced_radius(self, high: float) -> float:
        """The radius of D⁻¹ Φ D / exp(high), whose rows sum to at most 1."""
        count = len(self._nodes)
        is_cheap = count * self._system.survey.size <= _DENSE_WORK and count <= _DENSE_AT_MOST // 2
        if count > _DENSE_UP_TO and not is_cheap:
            with contextlib.suppress(sparse_linalg.ArpackError):
                return self._krylov_radius(high, vectors=16, restarts=40)
        if count <= _DENSE_AT_MOST:
            return Jacobian.from_dense(self._balanced(np.eye(count), high)).abscissa()
        self.slack = max(self.slack, _COARSE_SLACK)
        try:
            return self._krylov_radius(high, vectors=50, restarts=400)
        except sparse_linalg.ArpackError:
            raise _unsettled() from None

    def _krylov_radius(self, high: float, vectors: int, restarts: int) -> float:
        count, previous, logs = len(self._nodes), math.inf, self._logs
        operator = sparse_linalg.LinearOperator(
            (count, count), lambda vector: self._balanced(vector.reshape(-1, 1), high), dtype=float
        )
        options = {"ncv": vectors, "maxiter": restarts, "tol": self.slack}
        try:
            for _ in range(_ROUNDS_BETWEEN_ATTEMPTS):
                values, modes = sparse_linalg.eigs(
                    operator, k=1, which="LR", v0=np.ones(count), **options
                )
                radius = float(values[0].real)
                if self._system.survey.symmetric_weights or radius < _LEAST_TRUSTED:
                    return radius
                # One-way links can give false eigenvalues, which move when Φ is balanced anew.
                if abs(radius - previous) <= 10 * self.slack * radius:
                    return radius
                sizes, previous = np.abs(modes[:, 0]), radius
                self._logs = self._logs + np.log(sizes / sizes.max() + 1e-6)
        finally:
            self._logs = logs
        raise sparse_linalg.ArpackNoConvergence("The eigenvalue keeps moving.", values, modes)


def _unsettled() -> UnsupportedError:
    return UnsupportedError(
        "The growth rate did not settle, as can happen on a very long chain of agents. Use fewer "
        'agents, or follow the epidemic with ed.run(scenario, "meanfield").'
    )
