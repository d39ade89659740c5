"""Interval arithmetic on arrays: each result holds every value that the operation can give.

Ends may be infinite and are never NaN. They are not rounded outwards: `bounds.py` allows for
rounding once, at the end. Callers silence numpy's warnings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Interval:
    """`low` to `high`, both included: numbers, or arrays that broadcast together."""

    low: Any
    high: Any

    @property
    def smallest(self) -> Any:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    def __neg__(self) -> "Interval":
        return self if self is ZERO else Interval(-self.high, -self.low)

    def __add__(self, other: "Interval") -> "Interval":
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        # fmax and fmin turn the NaN of inf - inf into no bound at all.
        return Interval(
            np.fmax(self.low + other.low, -np.inf), np.fmin(self.high + other.high, np.inf)
        )

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":
        if self is ZERO or other is ZERO:
            return ZERO
        if self is ONE or other is ONE:
            return other if self is ONE else self
        a, b = self.low * other.low, self.low * other.high
        c, d = self.high * other.low, self.high * other.high
        # An infinite end is a limit that is never reached, so 0 * inf counts as 0.
        low, high = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        undefined = np.isnan(low)
        if undefined.any():
            low, high = np.where(undefined, 0.0, low), np.where(undefined, 0.0, high)
        return Interval(low, high)

    def __abs__(self) -> "Interval":
        return Interval(self.smallest, np.maximum(-self.low, self.high))

    def __pow__(self, exponent: Any) -> "Interval":
        """For a fractional exponent, the negative part of the base is left out."""
        if np.ndim(exponent) == 0 and exponent in (0, 1, 2):
            return (ONE, self, abs(self).through(np.square))[int(exponent)]
        floor = np.where(exponent % 1 == 0, -np.inf, 0.0)
        low, high = np.maximum(self.low, floor) + 0.0, np.maximum(self.high, floor) + 0.0
        left, right = np.power(low, exponent), np.power(high, exponent)
        # Between the ends, the only other extreme is at zero, reached from either side.
        crosses = (low < 0) & (high >= 0)
        below = np.where(crosses, np.power(-0.0, exponent), left)
        above = np.where(crosses, np.power(0.0, exponent), left)
        return Interval(
            np.minimum(np.minimum(left, right), np.minimum(below, above)),
            np.maximum(np.maximum(left, right), np.maximum(below, above)),
        )

    def through(self, increasing: Callable[[Any], Any]) -> "Interval":
        return Interval(increasing(self.low), increasing(self.high))

    def within(self, low: Any, high: Any) -> "Interval":
        return self.through(lambda end: np.minimum(np.maximum(end, low), high))

    def holds(self, value: Any) -> Any:
        return (self.low <= value) & (value <= self.high)


def exactly(value: Any) -> Interval:
    return Interval(value, value)


ZERO = exactly(np.float64(0.0))
ONE = exactly(np.float64(1.0))
TWO = exactly(np.float64(2.0))


def wave(function: Callable[[Any], Any], crest: float, angle: Interval) -> Interval:
    """The range of sin or cos, which is 1 at `crest` and -1 half a turn later."""

    def passes(phase: float) -> Any:
        turns = angle.through(lambda end: (end - phase) / (2 * np.pi))
        return np.ceil(turns.low) <= turns.high

    left, right = function(angle.low), function(angle.high)
    return Interval(
        np.where(passes(crest + np.pi), -1.0, np.minimum(left, right)),
        np.where(passes(crest), 1.0, np.maximum(left, right)),
    )
