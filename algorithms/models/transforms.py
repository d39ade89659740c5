"""The coordinate z in which each unknown is held: centred, scaled, and free of units.

A fixed unknown's prior is a standard normal in z. So a Gaussian in z stays inside a bounded prior,
and is skewed where it meets an edge. A drifting or periodic unknown moves by adding to its value,
so its z is only shifted and scaled, to the prior's mean and sd.

An unknown's *scaled* value is its value, or the logarithm of a loguniform one, shifted and scaled
in that way too. It differs from z only for a bounded prior, whose edges it has at ±`BOUND`. A
formula is as linear in it as in the value itself, also next to an edge.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import LOG_2PI
from nextshot.algorithms.numerics.periodic import PERIOD

BOUND = PERIOD / 2
_FURTHEST = 5.5  # in z: still nearer to an edge, a slope would be lost to rounding


class Axis:
    """The value is `centre + scale * z`, with a normal prior."""

    periodic = False
    standard_normal = True  # whether that is the prior of z
    bounded = False  # whether the prior's edges hold the value in for ever

    def __init__(self, centre: float, scale: float) -> None:
        self.centre, self.scale = centre, scale

    def value(self, z: Any) -> Any:
        return self.centre + self.scale * z

    def coordinate(self, value: Any) -> Any:
        return (value - self.centre) / self.scale

    def slope(self, z: Any) -> Any:
        """Of the value in z."""
        return self.scale

    def scaled(self, z: Any) -> Any:
        return z

    def from_scaled(self, scaled: Any) -> Any:
        return scaled

    def scaled_slope(self, z: Any) -> Any:
        """Of the scaled value in z."""
        return 1.0

    def prior_score(self, z: Array) -> Array:
        """The slope of `log_prior`."""
        return -z

    def quantile(self, share: Array) -> Array:
        """The z below which this share of the prior lies."""
        return np.asarray(special.ndtri(share))

    def log_prior(self, z: Array) -> Array:
        return -0.5 * (z * z + LOG_2PI)


class BoundedAxis(Axis):
    bounded = True

    def __init__(self, low: float, high: float) -> None:
        super().__init__(low / 2 + high / 2, (high - low) / PERIOD)
        self._low, self._width = low, high - low

    def value(self, z: Any) -> Any:
        return self._low + self._width * special.ndtr(z)

    def slope(self, z: Any) -> Any:
        return self._width * np.exp(self.log_prior(z))

    def coordinate(self, value: Any) -> Any:
        return special.ndtri(np.clip((value - self._low) / self._width, 0.0, 1.0))

    def scaled(self, z: Any) -> Any:
        return PERIOD * (special.ndtr(z) - 0.5)

    def from_scaled(self, scaled: Any) -> Any:
        share = np.clip(scaled / PERIOD + 0.5, 0.0, 1.0)
        return np.clip(special.ndtri(share), -_FURTHEST, _FURTHEST)

    def scaled_slope(self, z: Any) -> Any:
        return PERIOD * np.exp(self.log_prior(z))


class LogBoundedAxis(BoundedAxis):
    def __init__(self, low: float, high: float) -> None:
        super().__init__(math.log(low), math.log(high))
        self.centre, self.scale = _loguniform_moments(low, high)

    def value(self, z: Any) -> Any:
        return np.exp(super().value(z))

    def slope(self, z: Any) -> Any:
        return self.value(z) * super().slope(z)

    def coordinate(self, value: Any) -> Any:
        return super().coordinate(np.log(value))


class UniformStartAxis(Axis):
    standard_normal = False

    def __init__(self, low: float, high: float) -> None:
        super().__init__(low / 2 + high / 2, (high - low) / PERIOD)

    def prior_score(self, z: Array) -> Array:
        return np.zeros(z.shape)

    def quantile(self, share: Array) -> Array:
        return (share - 0.5) * PERIOD

    def log_prior(self, z: Array) -> Array:
        return np.where(np.abs(z) <= PERIOD / 2, -math.log(PERIOD), -np.inf)


class PeriodicAxis(UniformStartAxis):
    periodic = True

    def log_prior(self, z: Array) -> Array:
        return np.full(z.shape, -math.log(PERIOD))


class LogStartAxis(Axis):
    standard_normal = False

    def __init__(self, low: float, high: float) -> None:
        super().__init__(*_loguniform_moments(low, high))
        self._low, self._high, self._span = low, high, math.log(high) - math.log(low)

    def prior_score(self, z: Array) -> Array:
        return np.asarray(-self.scale / self.value(z))

    def quantile(self, share: Array) -> Array:
        return np.asarray(self.coordinate(self._low * np.exp(self._span * share)))

    def log_prior(self, z: Array) -> Array:
        value = self.value(z)
        inside = (self._low <= value) & (value <= self._high)
        return np.where(inside, np.log(self.scale / (self._span * value)), -np.inf)


def make_axis(prior: ParameterConfig, periodic: bool) -> Axis:
    if prior.uniform:
        kind = PeriodicAxis if periodic else UniformStartAxis if prior.drift else BoundedAxis
        return kind(*prior.uniform)
    if prior.loguniform:
        return (LogStartAxis if prior.drift else LogBoundedAxis)(*prior.loguniform)
    assert prior.normal
    return Axis(*prior.normal)


def _loguniform_moments(low: float, high: float) -> tuple[float, float]:
    span = math.log1p((high - low) / low)
    mean = (high - low) / span
    half = span / 2
    relative_variance = half / math.tanh(half) - 1 if span > 1e-3 else span**2 / 12
    return mean, mean * math.sqrt(relative_variance)
