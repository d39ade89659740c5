"""A count of independent events. A row's weight is the number of counts that it averages."""

import math
from typing import Any

import numpy as np

from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.models.likelihoods.base import Likelihood, Span, clip, log
from nextshot.algorithms.readings.rows import Readings

_MOST = 1e100


class PoissonLikelihood(Likelihood):
    quantity = "counts"

    def log_constant(self, read: float, given: Any) -> float:
        if not 0 <= read <= 1e15 or read % 1:
            raise MeasurementError(f"value: should be a whole count, 0 or more, not {read:.12g}")
        return -math.lgamma(read + 1)

    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        scale = max(span.centre + span.half_width, 1.0)
        return math.log(scale / (read + scale) / (read + scale + 1))

    def log_density(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        rate = clip(mean, _MOST)
        return readings.weight * (readings.value * np.log(rate) - rate) + readings.constant

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        return clip(mean, _MOST) / weight + spread

    def divergence(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        value, mean = clip(value, _MOST), clip(mean, _MOST)
        return weight * (value * log(value / mean) + mean - value)

    def possible(self, mean: Any) -> Any:
        return np.minimum(np.maximum(mean, 0.0), _MOST)

    def kurtosis(self, mean: Any, weight: Any) -> Any:
        return 1 / (weight * clip(mean, _MOST))

    def draw(self, mean: float, given: Any, rng: np.random.Generator) -> float:
        return int(rng.poisson(min(max(mean, 0.0), 1e14)))
