"""A Gaussian held as its mean and Cholesky factor, so that it stays positive definite."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.snapshots.state import record

LOG_2PI = math.log(2 * math.pi)


def cholesky(covariance: Array) -> Array:
    """The lower factor, with the least jitter that a covariance flat to rounding needs."""
    factor, failed = lapack.dpotrf(covariance, lower=1)
    jitter = 1e-14
    while failed and jitter < 10:
        ridge = jitter * np.diag(np.abs(np.diag(covariance)) + 1e-200)
        factor, failed = lapack.dpotrf(covariance + ridge, lower=1)
        jitter *= 100
    return np.asarray(factor)


@record
class Gaussian(NamedTuple):
    mean: Array
    factor: Array

    @classmethod
    def standard(cls, dimension: int) -> Self:
        return cls(np.zeros(dimension), np.eye(dimension))

    @classmethod
    def from_root(cls, mean: Array, root: Array) -> Self:
        """With the covariance root @ root.T."""
        return cls(mean, _triangle(root))

    @classmethod
    def fit(cls, points: Array, weights: Array) -> Self:
        """The Gaussian with the moments of points with normalised weights."""
        mean = points.dot(weights)
        # QR instead of a covariance keeps a ridge that is 1e9 times longer than it is wide.
        centred = (points - mean[:, None]) * np.sqrt(weights)
        rounding = np.diag(1e-16 * np.abs(mean) + 1e-100)
        return cls(mean, _triangle(np.hstack([centred, rounding])))

    @classmethod
    def blend(cls, parts: Sequence["Gaussian"], shares: Array) -> Self:
        """The Gaussian with the moments of a mixture."""
        means = np.array([part.mean for part in parts]).T
        mean, roots = means.dot(shares), np.sqrt(shares)
        within = [part.factor * root for part, root in zip(parts, roots, strict=True)]
        return cls(mean, _triangle(np.hstack([*within, (means - mean[:, None]) * roots])))

    @property
    def sds(self) -> Array:
        return np.asarray(np.sqrt(np.square(self.factor).sum(axis=1)))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())

    def place(self, standard: Array) -> Array:
        """Standard normal points, moved to this Gaussian."""
        if self.factor.size == 1:  # floats are quicker than arrays to broadcast
            return standard * self.factor.item() + self.mean.item()
        points: Array = self.factor.dot(standard) + self.mean[:, None]
        return points

    def whiten(self, points: Array) -> Array:
        inverse, _ = lapack.dtrtri(self.factor, lower=1)
        return np.asarray(inverse.dot(points - self.mean[:, None]))

    def squared_distance(self, points: Array) -> Array:
        """From the mean, in standard deviations (Mahalanobis's)."""
        return np.asarray(np.square(self.whiten(points)).sum(axis=0))

    def log_density(self, points: Array) -> Array:
        return log_standard(self.whiten(points)) - self.log_volume

    def widened(self, times: float) -> "Gaussian":
        return Gaussian(self.mean, self.factor * times)

    def reordered(self, order: Sequence[int]) -> "Gaussian":
        """Of these coordinates alone, in this order."""
        return Gaussian(self.mean[list(order)], _triangle(self.factor[list(order)]))

    def nested(self, inner: "Gaussian") -> "Gaussian":
        """`inner`, given in this Gaussian's whitened coordinates, in the outer coordinates."""
        return Gaussian(self.mean + self.factor.dot(inner.mean), self.factor.dot(inner.factor))

    def blurred(self, sds: Array) -> "Gaussian":
        """After adding independent noise to each coordinate."""
        if sds.size == 1:
            return Gaussian(self.mean, np.array([[math.hypot(self.factor.item(), sds.item())]]))
        return Gaussian(self.mean, _triangle(np.hstack([self.factor, np.diag(sds)])))


def log_standard(points: Array) -> Array:
    return np.asarray(-0.5 * (np.einsum("ij,ij->j", points, points) + len(points) * LOG_2PI))


def _triangle(root: Array) -> Array:
    """The Cholesky factor of root @ root.T."""
    lower = lapack.dgeqrf(root.T)[0][: len(root)].T
    return np.ascontiguousarray(lower * np.copysign(_lower_ones(len(root)), lower.diagonal()))


@cache
def _lower_ones(size: int) -> Array:
    return np.tri(size)
