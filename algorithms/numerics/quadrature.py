"""Stratified, weighted points that stand for a standard normal and have its moments exactly.

Refitting a Gaussian to random draws shrinks it a little each time, and a long stream turns that
into false certainty. With exact second moments a reading that says nothing changes nothing. With
exact fourth moments, a weak reading also leaves alone the directions that it does not see.
"""

import itertools
import math
from functools import cache

import numpy as np
from scipy import special

from nextshot.algorithms.numerics.arrays import Array, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky, log_standard
from nextshot.algorithms.numerics.sobol import sobol_points

_POINTS_PER_MOMENT = 8
_TURNS = 16


class Nodes:
    def __init__(self, points: Array, weights: Array) -> None:
        self.padded = np.vstack([np.ones(weights.size), points])  # for `rejection_filter.moments`
        self.points, self.weights, self.log_weights = self.padded[1:], weights, np.log(weights)


@cache
def normal_nodes(dimension: int, count: int, spread: float = 1.0) -> Nodes:
    """A `spread` above 1 reaches further into the tails, with smaller weights there."""
    half = special.ndtri(_strata(dimension, count // 2))
    scales = np.array([1.0, spread ** (1 / math.sqrt(dimension))])
    if dimension == 1:
        scales = scales[1:]
    half *= np.resize(scales, half.shape[1])
    offered = [log_standard(half / scale) - dimension * math.log(scale) for scale in scales]
    log_weights = log_standard(half) - special.logsumexp(offered, axis=0)
    weights = _match_moments(half, log_weights)
    half = Gaussian(np.zeros(dimension), cholesky((half * weights).dot(half.T))).whiten(half)
    weights = np.concatenate([weights, weights]) / 2
    return Nodes(np.hstack([half, -half]), weights)


@cache
def turned_nodes(dimension: int, count: int, spread: float) -> list[Nodes]:
    """Rotations of one set. Taking them in turn averages out its errors in higher moments."""
    nodes, rng = normal_nodes(dimension, count, spread), np.random.default_rng(0)
    turns = [np.linalg.qr(rng.normal(size=(dimension, dimension)))[0] for _ in range(_TURNS)]
    return [Nodes(turn.dot(nodes.points), nodes.weights) for turn in turns]


def crossed_nodes(steady: list[int], drifting: list[int], least: int, spread: float) -> list[Nodes]:
    """Every node of the steady coordinates with every node of the drifting ones.

    Under drift the updates never get weaker, and with one set of nodes their errors would leak into
    the steady coordinates until they looked like knowledge. Crossed sets are independent at every
    order, so the steady coordinates change only by as much as a reading depends on them.
    """
    order = np.argsort([*steady, *drifting])
    crossed = _crossed(len(steady), len(drifting), least, spread)
    return [Nodes(each.points[order], each.weights) for each in crossed]


@cache
def _crossed(steady: int, drifting: int, least: int, spread: float) -> list[Nodes]:
    outer = 12 * steady
    inner = max(32 * drifting, 2 * math.ceil(least / outer / 2))
    turns = turned_nodes(steady, outer, spread), turned_nodes(drifting, inner, spread)
    return [
        Nodes(
            np.vstack([np.repeat(slow.points, inner, axis=1), np.tile(fast.points, outer)]),
            np.outer(slow.weights, fast.weights).ravel(),
        )
        for slow, fast in zip(*turns, strict=True)
    ]


def summary_nodes(dimension: int) -> Nodes:
    """Fine enough for quantiles, and wide enough to weigh against a posterior with heavy tails."""
    return normal_nodes(dimension, 512 if dimension == 1 else 2048, 2.5)


def coarse_nodes(dimension: int) -> Nodes:
    """As wide, and just enough for a posterior's moments and mass."""
    return normal_nodes(dimension, max(256, min(128 * dimension, 512), 32 * dimension), 2.5)


def usual_count(dimension: int) -> int:
    """Enough for every fourth moment, while that stays cheap."""
    return int(
        np.clip(_POINTS_PER_MOMENT * _even_moments(dimension), 128, max(768, 64 * dimension))
    )


def _even_moments(dimension: int) -> int:
    return math.comb(dimension + 1, 2) + math.comb(dimension + 3, 4)


def _strata(dimension: int, count: int) -> Array:
    """Points in the unit cube that, with their mirror images, fill it evenly."""
    if dimension == 1:
        return 0.5 + (np.arange(count)[None, :] + 0.5) / (2 * count)
    sobol = sobol_points(dimension, math.ceil(math.log2(count)))
    # Neighbours in a Sobol sequence are unlike by design, so the two scales take a half each.
    order = np.arange(count + count % 2).reshape(2, -1).T.ravel()[:count] % count
    return np.asarray(sobol[order].T.clip(1e-9, 1 - 1e-9))


def _match_moments(half: Array, log_weights: Array) -> Array:
    """The nearest weights, in relative entropy, that give the normal's moments."""
    dimension, count = half.shape
    indices = list(itertools.combinations_with_replacement(range(dimension), 2))
    if 2 * count >= _POINTS_PER_MOMENT * _even_moments(dimension):
        indices += itertools.combinations_with_replacement(range(dimension), 4)  # type: ignore[arg-type]
    errors = [half[list(each)].prod(axis=0) - _normal_moment(each) for each in indices]
    errors.append(np.square(half).sum(axis=0) ** 2 - dimension * (dimension + 2))
    features = np.array(errors)
    weights = normalise(log_weights)[0]
    for _ in range(40 if count > 1.8 * len(features) else 0):  # with fewer, no such weights exist
        off = features.dot(weights)
        if np.abs(off).max() < 1e-12:
            return weights
        curvature = (features * weights).dot(features.T) - np.outer(off, off)
        tilt = np.linalg.lstsq(curvature, off, rcond=1e-12)[0].dot(features)
        while normalise(np.log(weights) - tilt)[1] > 1e-14:
            tilt /= 2
        weights = normalise(np.log(weights) - tilt)[0]
    # Too few points to match them all; the caller still makes the second moments exact.
    return normalise(log_weights)[0]


def _normal_moment(indices: tuple[int, ...]) -> float:
    powers = [indices.count(each) for each in set(indices)]
    return math.prod({2: 1.0, 4: 3.0}.get(power, 0.0) for power in powers)
