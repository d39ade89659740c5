"""A mixture of Gaussians: a posterior's modes, or a smooth stand-in for a cloud of particles."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.clusters import find_clusters
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.periodic import wrapped
from nextshot.algorithms.snapshots.state import record

_SURVIVORS = 2000
_MOST_DISTINCT = 600  # more would let the clusters follow the population's chance clumps
_ROUNDS = 4
_TOUCHING = 6.0  # sds


@record
class Mixture(NamedTuple):
    parts: list[Gaussian]
    shares: Array
    periodic: list[int]  # coordinates

    @classmethod
    def fit(cls, points: Array, weights: Array, periodic: list[int]) -> "Mixture":
        """Each part is wider by the uncertainty of its fit, so that refits do not shrink it."""
        counts = np.bincount(resample(weights, _SURVIVORS, 0.5), minlength=weights.size)
        points, weights = points[:, counts > 0], counts[counts > 0] / _SURVIVORS
        few = slice(None, None, math.ceil(weights.size / _MOST_DISTINCT))
        clusters = find_clusters(points[:, few].T, weights[few])
        parts = [Gaussian(cluster.mean, cluster.root) for cluster in clusters]
        shares = np.array([weights[few][cluster.members].sum() for cluster in clusters])
        # Clusters have hard borders, which leave dents in the density; rounds of EM fill them.
        for _ in range(_ROUNDS):
            claims = cls(parts, shares, []).responsibilities(points) * weights
            shares = claims.sum(axis=1)
            parts = [
                Gaussian.blend([old, Gaussian.fit(points, claim / share)], np.array([0.1, 0.9]))
                for old, claim, share in zip(parts, claims, shares, strict=True)
            ]
        members = np.maximum(shares / weights.dot(weights), 4)
        factors = np.sqrt(1 + (len(points) + 2) / members)
        return cls(list(map(Gaussian.widened, parts, factors)), shares, periodic)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = np.bincount(resample(self.shares, count, rng.random()), minlength=len(self.parts))
        drawn = [
            part.place(rng.standard_normal((len(part.mean), each)))
            for part, each in zip(self.parts, counts, strict=True)
        ]
        return np.hstack(drawn)[:, rng.permutation(count)]

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self._log_parts(points), axis=0))

    def responsibilities(self, points: Array) -> Array:
        """The chance that each point came from each part, (parts, points)."""
        log_parts = self._log_parts(points)
        chances = np.exp(log_parts - log_parts.max(axis=0))
        return np.asarray(chances / chances.sum(axis=0))

    def score_and_curvature(self, points: Array) -> tuple[Array, Array]:
        """The log density's gradient (points, d), and the precision of the parts at each point."""
        score, curvature = 0.0, 0.0
        for part, chance in zip(self.parts, self.responsibilities(points), strict=True):
            inverse = np.linalg.inv(part.factor)
            score -= (inverse.T.dot(part.whiten(self._near(part, points))) * chance).T
            curvature += chance[:, None, None] * inverse.T.dot(inverse)
        return np.asarray(score), np.asarray(curvature)

    def holds(self, points: Array) -> NDArray[np.bool_]:
        """Whether each point is where each part has any weight to speak of, (parts, points)."""
        distances = [part.squared_distance(self._near(part, points)) for part in self.parts]
        return np.array(distances) < 30 + 2 * len(points)

    def lumps(self) -> NDArray[np.intp]:
        """A label for each part, shared by those that touch, directly or through others."""
        means = np.array([part.mean for part in self.parts]).T
        distances = [part.squared_distance(self._near(part, means)) for part in self.parts]
        near, labels = np.array(distances) < _TOUCHING**2, np.arange(len(self.parts))
        for _ in near:
            labels = np.where(near | near.T, labels, len(near)).min(axis=1)
        return labels

    def separated(self) -> "Mixture":
        """With one part for each lump."""
        if len(self.parts) == 1:
            return self
        labels, parts = self.lumps(), []
        for label in np.unique(labels):
            own, first = np.flatnonzero(labels == label), self.parts[label]
            near = [self.parts[i]._replace(mean=self._near(first, self.parts[i].mean)) for i in own]
            parts.append(Gaussian.blend(near, self.shares[own] / self.shares[own].sum()))
        shares = np.array([self.shares[labels == label].sum() for label in np.unique(labels)])
        return Mixture(parts, shares, self.periodic)

    def _near(self, part: Gaussian, points: Array) -> Array:
        return wrapped(points, part.mean, self.periodic)

    def _log_parts(self, points: Array) -> Array:
        densities = np.array([part.log_density(self._near(part, points)) for part in self.parts])
        return np.asarray(densities + np.log(self.shares)[:, None])


def label_modes(points: Array, weights: Array) -> NDArray[np.intp]:
    """A label from 0 for each point, shared by all in one connected lump."""
    mixture = Mixture.fit(points, weights, [])
    labels = mixture.lumps()[mixture.responsibilities(points).argmax(axis=0)]
    return np.unique(labels, return_inverse=True)[1]
