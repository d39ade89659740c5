"""One analog shot, from one of two Gaussian readout blobs. The formula is the chance of the second.

With the blobs' densities g₀ and g₁, all that a shot says is in r = g₁/(g₀ + g₁). Its mean is
e + (1 - 2e)·p, where e is its mean in the first blob. A row's value is r put on the scale of p, and
its weight the shots that it stands for. A shot in two dimensions is read as I + iQ.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, Self

import numpy as np
from scipy import special

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.likelihoods.base import (
    TINY,
    Likelihood,
    Span,
    clip,
    log,
    log_cauchy,
)
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

Blob = tuple[tuple[float, ...], float]  # its centre and its sigma


class MixtureLikelihood(Likelihood):
    quantity, mergeable, refuses = "share of the second blob", False, False

    def __init__(self, blobs: tuple[Blob, ...] = (((0.0,), 0.3), ((1.0,), 0.3))) -> None:
        self._blobs, self._dimension = blobs, len(blobs[0][0])
        self._centres, self._sigmas = [complex(*b[0]) for b in blobs], [b[1] for b in blobs]

    def checked(self, predictions: Array, sigmas: Any) -> Self:
        if len(predictions) > 1:
            raise ConfigError("give one formula: the probability that a shot is in the second blob")
        return self

    def parts(self, channels: Sequence[str]) -> list[str]:
        return ["I", "Q"] if self._dimension == 2 else list(channels)

    def by_channel(self, reads: Sequence[Any], givens: Sequence[Any]) -> tuple[Any, Any]:
        return [complex(*reads)], givens

    def value(self, read: Any, given: Any) -> Any:
        error = _moments(self._blobs)[0][0]
        return float((self._share(read) - error) / (1 - 2 * error))

    def log_constant(self, read: float, given: Any) -> float:
        return max(float(np.logaddexp(*self._log_densities(read))), -1e200)

    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        width = max(abs(self._centres[1] - self._centres[0]), 5 * max(self._sigmas))
        offset = read - sum(self._centres) / 2
        places = (offset.real, offset.imag)[: self._dimension]
        return sum(log_cauchy(each, width) for each in places)

    def log_density(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        return readings.weight * np.log(self._chance(readings.value, mean)) + readings.constant

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        first, second = self._raw_moments(mean)[:2]
        single = (second - first * first) / (1 - 2 * _moments(self._blobs)[0][0]) ** 2
        return single / weight + spread * (1 - 1 / weight)

    def divergence(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        best = 0.5 + abs(self._unscaled(value) - 0.5)
        return weight * log(best / self._chance(value, mean))

    def separation(self, other: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        other, mean = (clip(self._unscaled(self.possible(x)), 1 - TINY) for x in (other, mean))
        return weight * (special.rel_entr(other, mean) + special.rel_entr(1 - other, 1 - mean))

    def possible(self, mean: Any) -> Any:
        return np.minimum(np.maximum(mean, 0.0), 1.0)

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        first, second, third, fourth = self._raw_moments(mean)
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        return (central / np.square(second - first**2) - 3) / weight

    def outcomes(self, weight: Any) -> Any:
        return weight + 1  # it says no more than a shot that is read without error

    def score_and_information(self, mean: Any, sigma: Any, readings: Readings) -> tuple[Any, Any]:
        slope = (2 * self._unscaled(readings.value) - 1) / self._chance(readings.value, mean)
        return readings.weight * slope, 1 / self.variance(mean, sigma, readings.weight)

    def draw(self, mean: float, given: Any, rng: np.random.Generator) -> float:
        return self.draw_all([mean], [given], rng)[0]

    def draw_all(
        self, means: Sequence[float], givens: Sequence[Any], rng: np.random.Generator
    ) -> list[float]:
        centre, sigma = self._blobs[rng.random() < means[0]]
        return [float(rng.normal(each, sigma)) for each in centre]

    def _log_densities(self, read: Any) -> list[Any]:
        return [
            -0.5 * np.square(abs(read - centre) / sigma)
            - self._dimension * math.log(sigma * math.sqrt(2 * math.pi))
            for centre, sigma in zip(self._centres, self._sigmas, strict=True)
        ]

    def _share(self, read: Any) -> Any:
        first, second = self._log_densities(read)
        return special.expit(np.nan_to_num(second - first))

    def _unscaled(self, value: Any) -> Any:
        error = _moments(self._blobs)[0][0]
        return error + (1 - 2 * error) * value

    def _chance(self, value: Any, mean: Any) -> Any:
        """The shot's density, over g₀ + g₁."""
        return clip(0.5 + (2 * self._unscaled(value) - 1) * (clip(mean, 1 - TINY) - 0.5), 1.0)

    def _raw_moments(self, mean: Any) -> list[Any]:
        chance = clip(mean, 1 - TINY)
        return [a + (b - a) * chance for a, b in zip(*_moments(self._blobs), strict=True)]


@cache
def _moments(blobs: tuple[Blob, ...]) -> list[list[float]]:
    """The first four of r, in each blob."""
    line, likelihood = np.linspace(-9, 9, 361), MixtureLikelihood(blobs)
    offsets = line if len(blobs[0][0]) == 1 else (line[:, None] + 1j * line).ravel()
    weights = special.softmax(-0.5 * np.square(np.abs(offsets)))
    shares = [likelihood._share(complex(*centre) + sigma * offsets) for centre, sigma in blobs]
    return [[float(weights.dot(each**power)) for power in range(1, 5)] for each in shares]
