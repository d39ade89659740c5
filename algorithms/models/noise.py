"""The three kinds of noise, and the junk that any reading may be instead.

A reading's likelihood is (1 - outliers) * p(value | model) + outliers * g(value), where g is broad,
heavy-tailed and the same for every model. With `outliers` left out the share is so small that only
a reading some seven sigma off is set aside, and the evidence is that of the model alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.numerics.gaussian import LOG_2PI
from nextshot.algorithms.readings.rows import Readings

_DEFAULT_OUTLIERS = 1e-9
_NEVER_JUNK = 1e5  # a leniency that still catches NaN, and keeps sums finite
_JUNK_DEPTH = 25.0  # about how many nats a well-explained reading lies above the junk floor
_TINY = 1e-12


class Noise(ABC):
    """`mean` is the formula's value, and `sigma` the learnt noise level if there is one."""

    def __init__(self, config: StreamConfig) -> None:
        self.config = config
        share = config.outliers or _DEFAULT_OUTLIERS
        self.log_junk, self.log_real = math.log(share), math.log1p(-share)
        self.reset_leniency()
        self.spans: Sequence[tuple[float, float]] = ()  # each channel's centre and half-width

    @property
    def usual_sigma(self) -> float:
        """A guess, for where nothing states the noise: a tenth of what the priors span."""
        return self.spans[0][1] / 10

    def reset_leniency(self) -> None:
        # Junk starts sqrt(leniency) times further out, for data that scatter more than stated.
        self.leniency = _NEVER_JUNK if self.config.outliers == 0 else 1.0

    @abstractmethod
    def describe(
        self, value: float, shots: int | None, sigma: float | None, channel: int
    ) -> tuple[float, float, float, float]:
        """A reading's value, weight, constant and log g; MeasurementError if it cannot be one."""

    @abstractmethod
    def log_likelihood(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        """Of each row, if it is not junk."""

    @abstractmethod
    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        """Of a row's value, when its mean is itself uncertain with the variance `spread`."""

    @abstractmethod
    def draw(self, mean: float, sigma: float, shots: int, rng: np.random.Generator) -> float: ...

    @abstractmethod
    def divergence(self, truth: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        """The log likelihood that is lost, on average, by taking `mean` for the `truth`."""

    def possible(self, mean: Any) -> Any:
        """The formula's value as the likelihood takes it: a probability or a count is clipped."""
        return mean

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        """The excess kurtosis of a row's value."""
        return 0.0

    def floor(self, readings: Readings) -> Any:
        """The log likelihood of each row as junk."""
        if self.leniency == 1:
            return readings.junk
        return readings.junk - (self.leniency - 1) * _JUNK_DEPTH * readings.count

    def or_junk(self, log_likelihood: Any, readings: Readings, power: float = 1.0) -> Any:
        """Each row's log likelihood, allowing that it is junk. A formula's NaN counts as junk.

        A `power` below 1 tempers it by widening the noise over a floor that stays as deep. A plain
        power would leave a sharp reading flat, and so invisible, wherever no draw lies close to it.
        """
        floor = self.floor(readings)
        if power != 1:
            floor = power * floor - (1 - power) * _JUNK_DEPTH * readings.count
            log_likelihood = power * log_likelihood
        larger = np.fmax(log_likelihood, floor)
        if not self.config.outliers:
            return larger
        return larger + np.log1p(np.exp(np.fmax(-np.abs(log_likelihood - floor), -40.0)))


class GaussianNoise(Noise):
    def describe(
        self, value: float, shots: int | None, sigma: float | None, channel: int
    ) -> tuple[float, float, float, float]:
        known = sigma or self.config.sigma
        if known is None:
            raise MeasurementError("sigma: this is required, as the stream's config has no sigma")
        scale = 0.0 if isinstance(known, str) else known
        centre, width = self.spans[channel]
        width = max(width, 5 * scale)
        log_cauchy = math.log(width / math.pi) - 2 * math.log(math.hypot(width, value - centre))
        scale = scale or 1.0
        return value, scale**-2, -0.5 * LOG_2PI - math.log(scale), log_cauchy

    def log_likelihood(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        squares = np.square(mean - readings.value) * (-0.5 * readings.weight)
        if sigma is None:
            return squares + (readings.constant - 0.5 * readings.scatter)
        squares = (squares - 0.5 * readings.scatter) * sigma**-2.0
        return squares + (readings.constant - readings.count * np.log(sigma))

    def divergence(self, truth: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        return 0.5 * (truth - mean) ** 2 / self.variance(mean, sigma, weight)

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        return spread + (1.0 if sigma is None else sigma * sigma) / weight

    def draw(self, mean: float, sigma: float, shots: int, rng: np.random.Generator) -> float:
        return mean + sigma * rng.normal()


class BinomialNoise(Noise):
    def describe(
        self, value: float, shots: int | None, sigma: float | None, channel: int
    ) -> tuple[float, float, float, float]:
        shots = shots or self.config.shots
        if shots is None:
            raise MeasurementError("shots: this is required, as the stream's config has no shots")
        if not 0 <= value <= shots or value % 1:
            raise MeasurementError(
                f"value: should be a whole number of successes from 0 to the {shots} shots, "
                f"not {value:.12g}"
            )
        ways = math.lgamma(shots + 1) - math.lgamma(value + 1) - math.lgamma(shots - value + 1)
        return value / shots, float(shots), ways, -math.log(shots + 1)

    def log_likelihood(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        chance = _clip(mean, 1 - _TINY)
        successes = readings.weight * readings.value
        if readings.single and readings.value in (0, 1):
            seen = chance if readings.value else 1 - chance
            return readings.constant + readings.weight * np.log(seen)
        failures = readings.weight - successes
        return successes * np.log(chance) + failures * np.log(1 - chance) + readings.constant

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        chance = _clip(mean, 1 - _TINY)
        single = chance * (1 - chance)
        if isinstance(weight, float) and weight == 1:
            return single
        return single / weight + spread * (1 - 1 / weight)

    def divergence(self, truth: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        truth, mean = _clip(truth, 1 - _TINY), _clip(mean, 1 - _TINY)
        return weight * (truth * _log(truth / mean) + (1 - truth) * _log((1 - truth) / (1 - mean)))

    def possible(self, mean: Any) -> Any:
        return np.clip(mean, 0.0, 1.0)

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        return (1 / self.variance(mean, None, 1.0) - 6) / weight

    def draw(self, mean: float, sigma: float, shots: int, rng: np.random.Generator) -> float:
        return int(rng.binomial(shots, min(max(mean, 0.0), 1.0)))


class PoissonNoise(Noise):
    def describe(
        self, value: float, shots: int | None, sigma: float | None, channel: int
    ) -> tuple[float, float, float, float]:
        if not 0 <= value <= 1e15 or value % 1:
            raise MeasurementError(f"value: should be a whole count, 0 or more, not {value:.12g}")
        scale = max(sum(self.spans[channel]), 1.0)
        log_heavy_tail = math.log(scale / (value + scale) / (value + scale + 1))
        return value, 1.0, -math.lgamma(value + 1), log_heavy_tail

    def log_likelihood(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        rate = _clip(mean, 1e100)
        return readings.weight * (readings.value * np.log(rate) - rate) + readings.constant

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        return _clip(mean, 1e100) / weight + spread

    def divergence(self, truth: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        truth, mean = _clip(truth, 1e100), _clip(mean, 1e100)
        return weight * (truth * _log(truth / mean) + mean - truth)

    def possible(self, mean: Any) -> Any:
        return np.clip(mean, 0.0, 1e100)

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        return 1 / (weight * _clip(mean, 1e100))

    def draw(self, mean: float, sigma: float, shots: int, rng: np.random.Generator) -> float:
        return int(rng.poisson(min(max(mean, 0.0), 1e14)))


def make_noise(config: StreamConfig) -> Noise:
    kinds: dict[str, type[GaussianNoise | BinomialNoise | PoissonNoise]] = {
        "gaussian": GaussianNoise,
        "binomial": BinomialNoise,
        "poisson": PoissonNoise,
    }
    return kinds[config.noise](config)


def _log(positive: Any) -> Any:
    return math.log(positive) if isinstance(positive, float) else np.log(positive)


def _clip(mean: Any, most: float) -> Any:
    if isinstance(mean, float):  # a tenth of the time that numpy takes
        return _TINY if mean < _TINY else most if mean > most else mean
    return np.minimum(np.maximum(mean, _TINY), most)
