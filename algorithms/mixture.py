"""A mixture of Gaussians, which stands in for readings that have left the window."""

import math
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.arrays import Array, resample
from nextshot.algorithms.clusters import find_clusters
from nextshot.algorithms.gaussian import Gaussian

_SURVIVORS = 2000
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
        clusters = find_clusters(points.T, weights)
        parts = [Gaussian(cluster.mean, cluster.root) for cluster in clusters]
        mixture = cls(parts, np.array([weights[cluster.members].sum() for cluster in clusters]))
        # Clusters have hard borders, which leave dents in the density; these rounds of EM fill them.
        for _ in range(_ROUNDS if len(parts) > 1 else 0):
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
        flatter = mixture.shares**0.9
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
