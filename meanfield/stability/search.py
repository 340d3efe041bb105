"""Find the least value of a control at which the growth rate is no longer positive."""

import decimal
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import optimize

from epidrift_core.clock import steps_to
from epidrift_core.errors import ScenarioError
from epidrift_core.scenario import Scenario
from epidrift_core.timeline import Timeline
from meanfield.stability.growth import Growth, growth
from meanfield.stability.outlook import long_run, once_parted
from meanfield.stability.span import growth_span
from meanfield.stability.system import LinearSystem

_PRECISION = 1e-9
_DIGITS = 6


class Found(NamedTuple):
    """The least value that is enough or, if none is, the largest that was tried."""

    value: float
    growth: Growth
    is_enough: bool


class Search:
    """Tries values of one control, on what the system becomes if that is known, as a verdict does.

    Args:
        build: Gives the scenario for each value.
        typical: The timeline for a value at which all the control's windows open and close.
    """

    def __init__(self, build: Callable[[float], Scenario], typical: Timeline) -> None:
        self.build, self.long_run = build, long_run(typical)
        self.span = self.long_run.span if self.long_run else growth_span(typical)
        self.at = functools.cache(lambda value: growth(self.system(build(value))))

    def system(self, scenario: Scenario) -> LinearSystem:
        has_parted = self.long_run and self.long_run.has_parted
        return LinearSystem(once_parted(scenario) if has_parted else scenario, self.span)

    def shortened(self, value: float, most: float) -> float:
        """A value that is enough, in as few digits as keep it so when it is typed back."""
        for digits in range(_DIGITS, 16):
            short = rounded_up(value, digits)
            if short <= most and self._is_allowed(short) and self._is_enough(short):
                return short
        return value

    def least(self, trials: list[float], unit: float = 0.0) -> Found:
        """Narrow down the first crossing among rising `trials`, to a multiple of any `unit`."""
        if self._is_enough(low := 0.0):
            return Found(low, self.at(low), True)
        if unit:
            trials = [min(_times(int(steps_to(trial, unit)), unit), trials[-1]) for trial in trials]
        for trial in trials:
            high = trial if self._is_allowed(trial) else self._largest_allowed(low, trial)
            if self._is_enough(high):
                value = self._whole(low, high, unit) if unit else self._crossing(low, high)
                return Found(value, self.at(value), True)
            low = high
            if high < trial:
                break
        return Found(low, self.at(low), False)

    def _is_enough(self, value: float) -> bool:
        return self.at(value).sign < 0

    def _is_allowed(self, value: float) -> bool:
        """In discrete time, a rate may not make a chance exceed 1."""
        try:
            self.at(value)
        except ScenarioError as error:
            if error.key != "time_step":
                raise
            return False
        return True

    def _largest_allowed(self, low: float, high: float) -> float:
        closest = _PRECISION * high
        while high - low > closest:
            middle = (low + high) / 2
            low, high = (middle, high) if self._is_allowed(middle) else (low, middle)
            if self._is_enough(low):
                break
        return low

    def _crossing(self, low: float, high: float) -> float:
        """Aim just below 0, so that the answer is on the side where dying out is proved."""

        def excess(value: float) -> float:
            own = self.at(value)
            return max(own.rate + 2 * own.error, -1e12)

        if excess(high) >= 0:
            return high
        value = optimize.brentq(excess, low, high, xtol=1e-13 * high, rtol=1e-12)
        nudge = 1e-12 * high
        while not self._is_enough(value):
            value, nudge = min(value + nudge, high), 4 * nudge
        return float(value)

    def _whole(self, low: float, high: float, unit: float) -> float:
        fails, works = math.floor(low / unit + _PRECISION), math.ceil(high / unit - _PRECISION)

        def value(count: int) -> float:
            return min(_times(count, unit), high)

        while works - fails > 1:
            middle = (fails + works) // 2
            fails, works = (fails, middle) if self._is_enough(value(middle)) else (middle, works)
        return value(works)


def rounded_up(value: float, digits: int = _DIGITS) -> float:
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))


def _times(count: int, unit: float) -> float:
    """Fifteen digits turn 3 × 0.1 into 0.3."""
    return float(f"{count * unit:.15g}")
