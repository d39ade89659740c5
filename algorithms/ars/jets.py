"""Ranges of a function and of its first two derivatives, carried through each operation.

Section 3.1 needs to know where a nonlinearity is monotone, and convex or concave. Sampling its
derivatives could miss a narrow wiggle. Applying the chain rule in interval arithmetic cannot: if
the range of g' on an interval excludes a sign, g' never has that sign there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nextshot.algorithms.ars.intervals import ONE, TWO, ZERO, Interval, exactly

# What is certain of a function over a whole interval. Each grade says more than the one before.
UNDEFINED, PATCHY, DEFINED, SMOOTH = range(4)


@dataclass(frozen=True, slots=True)
class Jet:
    """`value` holds wherever the function is defined; `slope` and `bend` only if it is SMOOTH."""

    value: Interval
    slope: Interval = ZERO
    bend: Interval = ZERO
    grade: Any = SMOOTH
    rounded: Any = 0.0
    """About how far rounding may move the value, in machine epsilons: 1e8 for (x + 1e8) - 1e8."""

    def __neg__(self) -> "Jet":
        return Jet(-self.value, -self.slope, -self.bend, self.grade, self.rounded)

    def __add__(self, other: "Jet") -> "Jet":
        value, grade = self.value + other.value, np.minimum(self.grade, other.grade)
        rounded = self.rounded + other.rounded + value.smallest
        return Jet(value, self.slope + other.slope, self.bend + other.bend, grade, rounded)

    def __sub__(self, other: "Jet") -> "Jet":
        return self + -other

    def __mul__(self, other: "Jet") -> "Jet":
        a, b = self.value.smallest, other.value.smallest
        return Jet(
            self.value * other.value,
            self.slope * other.value + self.value * other.slope,
            self.bend * other.value + TWO * (self.slope * other.slope) + self.value * other.bend,
            np.minimum(self.grade, other.grade),
            self.rounded * b + a * other.rounded + a * b,
        )

    def __truediv__(self, other: "Jet") -> "Jet":
        return (self * fixed_power(other, np.float64(-1.0))).padded()

    def chain(self, value: Interval, first: Interval, second: Interval) -> "Jet":
        """f of this function, given the ranges of f, f' and f'' over its values."""
        bend = second * self.slope**2 + first * self.bend
        rounded = first.smallest * self.rounded + value.smallest
        return Jet(value, first * self.slope, bend, self.grade, rounded)

    def padded(self) -> "Jet":
        """For a rule that rounds differently from numpy, lest the two disagree about a step."""
        low, high, share = self.value.low, self.value.high, 4 * np.finfo(np.float64).eps
        value = Interval(low * (1 - np.copysign(share, low)), high * (1 + np.copysign(share, high)))
        return Jet(value, self.slope, self.bend, self.grade, self.rounded)

    def at_most(self, grade: Any) -> "Jet":
        return Jet(self.value, self.slope, self.bend, np.minimum(self.grade, grade), self.rounded)


def constant(value: Any) -> Jet:
    missing = np.isnan(value)
    if not missing.any():
        return Jet(exactly(value))
    return Jet(exactly(np.where(missing, 0.0, value)), grade=np.where(missing, UNDEFINED, SMOOTH))


def positive(a: Jet, *, or_zero: bool = False) -> Jet:
    """1 where `a` is above zero, else 0; as in numpy, 0 where it is undefined."""
    above = np.greater_equal if or_zero else np.greater
    always = above(a.value.low, 0) & (a.grade >= DEFINED)
    ever = above(a.value.high, 0) & (a.grade > UNDEFINED)
    return steps(Interval(always * 1.0, ever * 1.0))


def steps(value: Interval) -> Jet:
    return Jet(value, grade=np.where(value.low == value.high, SMOOTH, DEFINED))


def choose(is_a: Any, is_b: Any, a: Jet, b: Jet) -> Jet:
    """`a` where it is sure to apply, likewise `b`, and elsewhere either."""

    def pick(from_a: Any, from_b: Any, either: Any) -> Any:
        return np.where(is_a, from_a, np.where(is_b, from_b, either))

    def span(p: Interval, q: Interval) -> Interval:
        return Interval(
            pick(p.low, q.low, np.minimum(p.low, q.low)),
            pick(p.high, q.high, np.maximum(p.high, q.high)),
        )

    best, worst = np.maximum(a.grade, b.grade), np.minimum(a.grade, b.grade)
    grade = pick(a.grade, b.grade, np.minimum(best, np.clip(worst, PATCHY, DEFINED)))
    spans = span(a.value, b.value), span(a.slope, b.slope), span(a.bend, b.bend)
    return Jet(*spans, grade, pick(a.rounded, b.rounded, 0.0))


def in_domain(u: Interval, low: Any, high: Any) -> Any:
    inside, outside = (u.low >= low) & (u.high <= high), (u.high < low) | (u.low > high)
    return np.where(inside, SMOOTH, np.where(outside, UNDEFINED, PATCHY))


def fixed_power(a: Jet, p: Any) -> Jet:
    u = a.value
    power = a.chain(u**p, exactly(p) * u ** (p - 1), exactly(p * (p - 1)) * u ** (p - 2))
    if np.any(fractional := p % 1 != 0):
        power = power.at_most(in_domain(u, np.where(fractional, 0.0, -np.inf), np.inf))
    if np.any(p < 2):  # a pole or a cusp, as in 1/x and (x**2)**0.5
        power = power.at_most(np.where(u.holds(0) & (p < 2) & (p != 1), DEFINED, SMOOTH))
    return choose(p == 0, p != 0, Jet(ONE), power) if np.any(p == 0) else power  # NaN ** 0 is 1
