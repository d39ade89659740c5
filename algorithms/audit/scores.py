"""Score tests of all missing terms at once, from the Gram matrix of their columns."""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.numerics.arrays import Array

SIZES = (0.1, 30.0)  # of a term's effect on a reading, in sds of noise: the range of its prior
_USUAL = 3.0
_GRID = np.geomspace(*SIZES, 6)


class Scores(NamedTuple):
    """T terms, beside d unknowns."""

    covariance: Array  # (d, d), of the unknowns with no term
    mimicry: Array  # (d, T): the change in the unknowns that passes for one unit of a term
    information: Array  # (T,) on each term's coefficient, after that
    log_factors: Array  # (T,): the Bayes factor of each
    units: Array  # (T,): the coefficient that changes readings by one sd

    @property
    def variances(self) -> Array:
        """Of each coefficient, if the term is there."""
        return np.asarray(1 / (self.information + (_USUAL * self.units) ** -2.0))

    @classmethod
    def of(cls, gram: Array, dimension: int, rows: float, scale: float) -> "Scores":
        """The columns are the slopes, the terms, and the residuals, whose variance is `scale`."""
        gram, d = gram / scale, dimension
        own = gram.diagonal()
        covariance = np.linalg.inv(gram[:d, :d] + np.diag(1 + 1e-12 * own[:d]))
        mimicry = covariance.dot(gram[:d, d:-1])
        information = np.maximum(own[d:-1] - (gram[:d, d:-1] * mimicry).sum(axis=0), 0.0)
        scores = gram[d:-1, -1] - gram[:d, -1].dot(mimicry)
        units = np.sqrt(rows / (own[d:-1] + 1e-200))
        variances = np.square(np.outer(_GRID, units))
        gains = 1 + information * variances
        each = 0.5 * (scores**2 * variances / gains - np.log(gains))
        factors = np.logaddexp.reduce(each, axis=0) - np.log(len(_GRID))
        return cls(np.asarray(covariance), mimicry, information, factors, units)
