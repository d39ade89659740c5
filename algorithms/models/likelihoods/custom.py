"""A user's own likelihood, as a Python class. A row's weight is the readings that it stands for."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.imports import imported, read_only
from nextshot.algorithms.models.likelihoods.base import Likelihood, Span, log_cauchy
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

_METHODS = "log_density(value, mean, sigma), variance(mean, sigma) and draw(mean, sigma, rng)"
_TRIALS = 20_000
_STEP = 1e-5  # of the noise's sd, or of sigma


class CustomLikelihood(Likelihood):
    quantity, scaled, mergeable, refuses = "value", True, False, False
    _kurtosis = 0.0
    _sharpness = 1.0  # a reading's Fisher information, times its variance

    def __init__(self, reference: str) -> None:
        self._reference = reference

    @cached_property
    def _own(self) -> Any:
        return imported(self._reference, "Class")()

    def checked(self, predictions: Array, sigmas: Any) -> Self:
        """It is tried on simulated readings, which also show how heavy its tails are."""
        rng, other = np.random.default_rng(0), copy.copy(self)
        sigmas = np.broadcast_to(1.0 if sigmas is None else sigmas, predictions.shape)
        usable = np.isfinite(predictions + sigmas)
        mean, sigma = rng.choice(np.c_[predictions[usable], sigmas[usable]], _TRIALS).T
        try:
            value = self._call("draw", mean, sigma, rng)
            sd = np.sqrt(self._call("variance", mean, sigma))
            errors, slopes = (value - mean) / sd, self._slope(value, mean, sigma, sd) * sd
            lost = self.divergence(value, mean, sigma, 1.0)
        except ConfigError:
            raise
        except Exception as error:
            raise ConfigError(
                f"{self._reference} needs the methods {_METHODS}, for numpy arrays that "
                f"broadcast ({type(error).__name__}: {error})"
            ) from None
        good = np.isfinite(errors * slopes * lost)
        errors, slopes = errors[good], slopes[good]
        # For any density with that mean, the score times the error averages 1.
        faults = {
            "is NaN or infinite for most of what the priors predict": good.mean() > 0.5,
            "draws readings that do not average to the formula's value": abs(errors.mean()) < 0.05,
            "draws readings that lack its variance": 0.7 < np.square(errors).mean() < 1.3,
            "has a log_density that is not that of its draws": abs(
                slopes.dot(errors) / len(errors) - 1
            )
            < 0.15,
        }
        if fault := next((each for each, holds in faults.items() if not holds), None):
            raise ConfigError(f"{self._reference} {fault}")
        other.usual_loss = max(float(lost[good].mean()), 0.5)
        other._kurtosis = float(np.mean(errors**4) - 3)
        other._sharpness = float(np.clip(np.mean(slopes**2), 1.0, 10.0))
        return other

    def log_constant(self, read: float, given: Any) -> float:
        return 0.0

    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        return log_cauchy(read - span.centre, span.half_width)

    def log_density(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        own = self._call("log_density", readings.value, mean, sigma)
        return readings.weight * own + readings.constant

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        return np.fmax(self._call("variance", mean, sigma), 1e-200) / weight + spread

    def divergence(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        best, here = (self._call("log_density", value, each, sigma) for each in (value, mean))
        lost = weight * (best - here)
        return np.where(np.isfinite(best), lost, self.separation(value, mean, sigma, weight))[()]

    def separation(self, other: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        return np.square(other - mean) / (2 * self.variance(mean, sigma, weight))

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        return self._kurtosis / weight

    def score_and_information(self, mean: Any, sigma: Any, readings: Readings) -> tuple[Any, Any]:
        variance = self.variance(mean, sigma, 1.0)
        slope = self._slope(readings.value, mean, sigma, np.sqrt(variance))
        score = readings.weight * np.nan_to_num(slope, False, 0, 0, 0)
        return score, readings.weight * self._sharpness / variance

    def scale_score(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        above, below = (self.log_density(mean, sigma * (1 + x), readings) for x in (_STEP, -_STEP))
        return np.nan_to_num((above - below) / (2 * _STEP), False, 0, 0, 0)

    def draw(self, mean: float, given: Any, rng: np.random.Generator) -> float:
        return float(self._call("draw", np.array([mean]), given, rng)[0])

    def _slope(self, value: Any, mean: Any, sigma: Any, sd: Any) -> Any:
        ends = mean + _STEP * sd, mean - _STEP * sd
        above, below = (self._call("log_density", value, each, sigma) for each in ends)
        return (above - below) / (ends[0] - ends[1])

    def _call(self, method: str, *arguments: Any) -> Any:
        """With a sigma of 1 if there is none, and a result in the shape of all the arguments."""
        numbers = [
            np.asarray(1.0 if x is None else x) for x in arguments[: 2 + (method == "log_density")]
        ]
        result = getattr(self._own, method)(*map(read_only, numbers), *arguments[len(numbers) :])
        return result + np.zeros(np.broadcast_shapes(*(each.shape for each in numbers)))
