"""Shots shared among several outcomes. A row's value is one's share, and its weight all the shots.

Independent Poisson counts are multinomial once their total is known. So each outcome is a row with
a Poisson likelihood, and the rows share the cost of their total between them.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from nextshot.algorithms.errors import ConfigError, MeasurementError
from nextshot.algorithms.models.likelihoods.base import Span, clip, sums_to_one
from nextshot.algorithms.models.likelihoods.poisson import PoissonLikelihood
from nextshot.algorithms.numerics.arrays import Array


class MultinomialLikelihood(PoissonLikelihood):
    quantity, field = "share of shots", "shots"

    def checked(self, predictions: Array, sigmas: Any) -> Self:
        if len(predictions) < 2 or not sums_to_one(predictions):
            raise ConfigError(
                'with noise = "multinomial", give a formula for each outcome\'s probability, '
                "and make them add up to 1"
            )
        return self

    def by_channel(self, reads: Sequence[Any], givens: Sequence[Any]) -> tuple[Any, Any]:
        for read in reads:
            super().log_constant(read, None)
        total, stated = int(sum(reads)), givens[0]
        if not total or stated not in (None, total):
            wanted = f"the {stated} shots" if stated else "at least one shot"
            raise MeasurementError(f"value: the counts add up to {total}, and not to {wanted}")
        return reads, [total] * len(reads)

    def value(self, read: Any, given: Any) -> Any:
        return read / given

    def weight(self, given: Any) -> Any:
        return 1.0 * given

    def usual(self, span: Span) -> int:
        return 100

    def freedom(self, channels: int) -> float:
        return 1 - 1 / channels

    def log_constant(self, read: float, given: Any) -> float:
        return read / int(given) * math.lgamma(given + 1) + read - math.lgamma(read + 1)

    def log_outlier_density(self, read: float, given: Any, span: Span) -> float:
        return -math.log(given + 1)

    def possible(self, mean: Any) -> Any:
        return np.minimum(np.maximum(mean, 0.0), 1.0)

    def own_variance(self, mean: Any, sigma: Any, weight: Any) -> Any:
        return self.variance(mean, sigma, weight) * clip(1 - mean, 1.0)

    def outcomes(self, weight: Any) -> Any:
        return weight + 1

    def draw_all(
        self, means: Sequence[float], givens: Sequence[Any], rng: np.random.Generator
    ) -> list[float]:
        chances = self.possible(np.array(means))
        counts: list[float] = rng.multinomial(givens[0], chances / chances.sum()).tolist()
        return counts
