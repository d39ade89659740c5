"""A mixture of Gaussians, which stands in for readings that have left the window."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.clusters import find_clusters
from nextshot.algorithms.numerics.gaussian import Gaussian

_SURVIVORS = 2000
_MOST_DISTINCT = 600  # more would let the clusters follow the population's chance clumps
_ROUNDS = 4


class Mixture(NamedTuple):
    parts: list[Gaussian]
    shares: Array

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Mixture":
        return cls([gaussian], np.ones(1))

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Mixture":
        """Errs on the side of doubt, as the sampling noise of one fit after another adds up."""
        counts = np.bincount(resample(weights, _SURVIVORS, 0.5), minlength=weights.size)
        points, weights = points[:, counts > 0], counts[counts > 0] / _SURVIVORS
        few = slice(None, None, math.ceil(weights.size / _MOST_DISTINCT))
        clusters = find_clusters(points[:, few].T, weights[few])
        parts = [Gaussian(cluster.mean, cluster.root) for cluster in clusters]
        mixture = cls(
            parts, np.array([weights[few][cluster.members].sum() for cluster in clusters])
        )
        # Clusters have hard borders, which leave dents in the density; rounds of EM fill them.
        for _ in range(_ROUNDS):
            log_parts = mixture._log_parts(points)
            claims = np.exp(log_parts - log_parts.max(axis=0))
            claims *= weights / claims.sum(axis=0)
            shares = claims.sum(axis=1)
            refitted = [
                Gaussian.blend([old, Gaussian.fit(points, claim / share)], np.array([0.1, 0.9]))
                for old, claim, share in zip(mixture.parts, claims, shares, strict=True)
            ]
            mixture = cls(refitted, shares)
        members = mixture.shares / weights.dot(weights)
        wider = [
            part.widened(math.sqrt(1 + (len(points) + 2) / max(count, 4)))
            for part, count in zip(mixture.parts, members, strict=True)
        ]
        # Separate modes are nudged towards equal weights, so that noise alone cannot kill one.
        modes = _modes(wider)
        flatter = mixture.shares * np.bincount(modes, mixture.shares)[modes] ** -0.1
        return cls(wider, flatter / flatter.sum())

    @property
    def mean(self) -> Array:
        return np.asarray(self.shares.dot([part.mean for part in self.parts]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = np.bincount(resample(self.shares, count, rng.random()), minlength=len(self.parts))
        drawn = [
            part.place(rng.standard_normal((len(part.mean), each)))
            for part, each in zip(self.parts, counts, strict=True)
        ]
        return np.hstack(drawn)[:, rng.permutation(count)]

    def log_density(self, points: Array) -> Array:
        log_parts = self._log_parts(points)
        top = log_parts.max(axis=0)
        return np.asarray(top + np.log(np.exp(log_parts - top).sum(axis=0)))

    def _log_parts(self, points: Array) -> Array:
        densities = np.array([part.log_density(points) for part in self.parts])
        return np.asarray(densities + np.log(self.shares)[:, None])


def _modes(parts: list[Gaussian]) -> NDArray[np.intp]:
    """A label for each part, shared by those that touch, directly or through others."""
    means = np.array([part.mean for part in parts]).T
    near = np.array([np.square(part.whiten(means)).sum(axis=0) < 36 for part in parts])
    labels = np.arange(len(parts))
    for _ in parts:
        labels = np.where(near | near.T, labels, len(parts)).min(axis=1)
    return labels
