"""A likelihood: the probability of a reading, given the formula's value.

Nothing outside this folder asks which kind it has. The methods share their arguments:

- `mean`, the formula's value, and `sigma`, a learnt noise level or None;
- `given`, what a measurement or the config says under the likelihood's `field`;
- `value` and `weight`, a row's own (see `readings/rows.py`).

All may be floats, or arrays that broadcast together.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

TINY = 1e-12  # the least probability or rate, so that no reading is quite impossible


class Span(NamedTuple):
    """Roughly what the priors predict on one channel."""

    centre: float
    half_width: float


class Likelihood(ABC):
    quantity: ClassVar[str]  # what a row's value is called on an axis
    field: ClassVar[Literal["shots", "sigma"] | None] = None
    normal: ClassVar[bool] = False  # whether it is Gaussian noise, added to the formula
    yes_or_no: ClassVar[bool] = False  # whether true and false are readings
    scaled: ClassVar[bool] = False  # whether the stream may have a `sigma`
    mergeable: ClassVar[bool] = True  # whether the mean of readings says all that they do
    refuses: ClassVar[bool] = True  # whether some numbers are no readings
    usual_loss = 0.5  # the mean `divergence` of a reading

    @abstractmethod
    def log_constant(self, read: float, given: Any) -> float:
        """The part of `log_density` that no parameter changes. Raises MeasurementError."""

    @abstractmethod
    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        """Of the broad distribution that junk is taken to come from."""

    @abstractmethod
    def log_density(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        """Of each row, if it is no outlier."""

    @abstractmethod
    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        """Of a row's value, when its mean is itself uncertain with the variance `spread`."""

    @abstractmethod
    def divergence(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        """The log likelihood that `mean` loses against a perfect fit: χ²/2 for Gaussian noise."""

    @abstractmethod
    def draw(self, mean: float, given: Any, rng: np.random.Generator) -> float:
        """A simulated reading."""

    def checked(self, predictions: Array, sigmas: Any) -> Self:
        """For a model whose prior gives these, by channel. Raises ConfigError if it cannot be."""
        return self

    def advice(self, predictions: Array) -> str | None:
        """If another kind of noise seems to be meant."""
        return None

    def parts(self, channels: Sequence[str]) -> list[str]:
        """The names in a measurement's value."""
        return list(channels)

    def by_channel(self, reads: Sequence[Any], givens: Sequence[Any]) -> tuple[Any, Any]:
        """What was read and given on each channel, from a measurement's parts."""
        return reads, givens

    def draw_all(
        self, means: Sequence[float], givens: Sequence[Any], rng: np.random.Generator
    ) -> list[float]:
        """Each part of a simulated measurement."""
        return [self.draw(*each, rng) for each in zip(means, givens, strict=True)]

    def separation(self, other: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        """The log likelihood that `mean` expects to lose, if the truth is `other`."""
        return self.divergence(other, mean, sigma, weight)

    def freedom(self, channels: int) -> float:
        """The degrees of freedom of a row: under 1 if the channels are tied together."""
        return 1.0

    def scale_score(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        """The slope of `log_density` in log(sigma)."""
        squares = readings.weight * np.square(mean - readings.value) + readings.scatter
        return squares / np.square(sigma) - readings.count

    def value(self, read: Any, given: Any) -> Any:
        """What was read, on the scale of the formula."""
        return read

    def weight(self, given: Any) -> Any:
        return 1.0

    def usual(self, span: Span) -> Any:
        """A guess at `given`, for where nothing states it."""
        return None

    def possible(self, mean: Any) -> Any:
        """The formula's value as the likelihood takes it: a probability or a count is clipped."""
        return mean

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        """The excess kurtosis of a row's value."""
        return 0.0

    def tempered(self, variances: Array, weight: Any) -> Array:
        """Of many rows: raised where an outcome is so rare that one would outweigh all the rest."""
        return variances if self.normal else variances + _rare(variances, weight)

    def outcomes(self, weight: Any) -> Any:
        """How many different values a row can have."""
        return math.inf

    def score_and_information(self, mean: Any, sigma: Any, readings: Readings) -> tuple[Any, Any]:
        """The slope of `log_density` in the mean, and its expected curvature (Fisher's)."""
        held = self.possible(mean)
        error, information = readings.value - held, 1 / self.variance(mean, sigma, readings.weight)
        if held is not mean:  # clipped to just what was read, the likelihood is flat
            information = np.where((held != mean) & (error == 0), 0.0, information)
        return error * information, information

    def own_variance(self, mean: Any, sigma: Any, weight: Any) -> Any:
        """Of a row's value, seen apart from the other channels: the square of its error bar."""
        return self.variance(mean, sigma, weight)

    def residual(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        """In standard deviations of the noise."""
        with np.errstate(all="ignore"):
            return (value - self.possible(mean)) / np.sqrt(self.own_variance(mean, sigma, weight))


def sums_to_one(predictions: Array) -> bool:
    return not (np.abs(predictions.sum(axis=0) - 1) > 1e-6).any()


def log_cauchy(offset: float, width: float) -> float:
    return math.log(width / math.pi) - 2 * math.log(math.hypot(width, offset))


def _rare(variances: Array, weight: Any) -> Any:
    least = np.minimum(weight**-2.0, variances.mean()) / 4
    return np.maximum(least - variances, 0.0)


def log(positive: Any) -> Any:
    return math.log(positive) if isinstance(positive, float) else np.log(positive)


def clip(mean: Any, most: float) -> Any:
    if isinstance(mean, float):  # a tenth of the time that numpy takes
        return TINY if mean < TINY else most if mean > most else mean
    return np.minimum(np.maximum(mean, TINY), most)
