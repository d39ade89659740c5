"""A reading with normal scatter. A row's weight is 1/sigma², or 1 where sigma is learnt."""

import math
from typing import Any

import numpy as np

from nextshot.algorithms.models.likelihoods.base import Likelihood, Span, log_cauchy
from nextshot.algorithms.readings.rows import Readings

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class GaussianLikelihood(Likelihood):
    quantity, field, normal = "value", "sigma", True
    scaled, refuses = True, False

    def weight(self, given: Any) -> Any:
        return 1.0 if given is None else given**-2

    def usual(self, span: Span) -> float:
        return span.half_width / 10

    def log_constant(self, read: float, given: Any) -> float:
        return -_LOG_ROOT_2PI - math.log(given or 1.0)

    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        return log_cauchy(read - span.centre, max(span.half_width, 5 * (given or 0.0)))

    def log_density(self, mean: Any, sigma: Any, readings: Readings) -> Any:
        squares = np.square(mean - readings.value) * (-0.5 * readings.weight)
        if sigma is None:
            return squares + (readings.constant - 0.5 * readings.scatter)
        squares = (squares - 0.5 * readings.scatter) * sigma**-2.0
        return squares + (readings.constant - readings.count * np.log(sigma))

    def variance(self, mean: Any, sigma: Any, weight: Any, spread: Any = 0.0) -> Any:
        return spread + (1.0 if sigma is None else sigma * sigma) / weight

    def divergence(self, value: Any, mean: Any, sigma: Any, weight: Any) -> Any:
        error = value - mean
        return error * error * (0.5 / self.variance(mean, sigma, weight))

    def draw(self, mean: float, given: Any, rng: np.random.Generator) -> float:
        return float(mean + given * rng.normal())
