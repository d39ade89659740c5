"""Divides weighted points into groups that each look Gaussian: the modes, and pieces of a ridge.

The points are cut in two across one coordinate, and each half again, until the groups are too small
to have a covariance. Then every cut that does not pay for its parameters, by the Bayesian
information criterion, is undone, from the leaves up. Stopping at the first poor cut would not do:
half of a comb of modes looks no more Gaussian than the whole. Nothing here depends on units.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import cholesky

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Cluster:
    members: Indices  # rows of the points
    mean: Array
    root: Array  # the lower Cholesky factor of the covariance


def smallest_cluster(dimensions: int) -> int:
    return 2 * dimensions + 4


def one_cluster(points: Array, weights: Array, members: Indices) -> Cluster:
    """The Gaussian with the moments of these rows, kept from being flat by their rounding error."""
    rows, share = points[members], weights[members] / weights[members].sum()
    mean = share @ rows
    centred = rows - mean
    covariance = (centred.T * share) @ centred
    floor = 1e-14 * covariance.diagonal() + np.square(4 * np.spacing(mean)) + 1e-300
    return Cluster(members, mean, cholesky(covariance + np.diag(floor)))


def find_clusters(points: Array, weights: Array) -> list[Cluster]:
    """Clusters of the distinct `points`, (n, d), whose `weights` are positive."""
    d = points.shape[1]
    counts = weights * weights.sum() / (weights @ weights)  # these sum to the effective number
    # Half the criterion's own price: a needless cut costs a proposal less than a missing one.
    price = 0.25 * (d * (d + 3) / 2 + 1) * np.log(counts.sum())

    def best(members: Indices) -> tuple[float, list[Cluster]]:
        whole = one_cluster(points, counts, members)
        count = counts[members].sum()
        score = count * (np.log(count) - np.log(whole.root.diagonal()).sum()) - price
        if len(members) >= 2 * smallest_cluster(d):
            below = _cut(points[members] - whole.mean, counts[members] / count, whole.root)
            (left_score, left), (right_score, right) = best(members[below]), best(members[~below])
            if left_score + right_score > score:
                return left_score + right_score, left + right
        return score, [whole]

    return best(np.arange(len(points)))[1]


def _cut(centred: Array, share: Array, root: Array) -> NDArray[np.bool_]:
    """One side of the cut that leaves two Gaussians fitting best."""
    n, d = centred.shape
    least = smallest_cluster(d)
    # Two candidates for each coordinate: its widest gap, which parts modes, and its middle,
    # which straightens a ridge. A gap counts for more if it has more points on its smaller side.
    order = np.argsort(centred, axis=0)
    ordered = np.take_along_axis(centred, order, axis=0)[least - 1 : n - least + 1]
    sizes = np.arange(least, n - least + 1)
    gaps = np.diff(ordered, axis=0) * np.minimum(sizes, n - sizes)[:, None]
    rank = np.argsort(order, axis=0).T
    below = np.concatenate([rank < sizes[gaps.argmax(axis=0), None], rank < n // 2])

    white = centred @ np.linalg.inv(root).T
    sides = np.concatenate([below, ~below]) * share
    mass = sides.sum(axis=1)
    sides /= mass[:, None]
    means = sides @ white
    squares = (sides @ (white[:, :, None] * white[:, None, :]).reshape(n, -1)).reshape(-1, d, d)
    covariances = squares - means[:, :, None] * means[:, None, :] + 1e-12 * np.eye(d)
    scores = mass * (np.log(mass) - 0.5 * np.linalg.slogdet(covariances)[1])
    return np.asarray(below[scores.reshape(2, -1).sum(axis=0).argmax()])
