"""The notation that the algorithms share, and all arithmetic on log weights.

Draws run along the last axis: a population is (dimension, draws), and its predictions for several
readings are (readings, draws).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = dict[str, Any]  # parameters or settings by name: numpy floats, or arrays that broadcast


class Sample(NamedTuple):
    """A distribution as points, with weights that sum to one."""

    points: Array
    weights: Array


def normalise(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to one (equal, if all were 0), and the log of their former sum."""
    top = float(log_weights.max())
    if not math.isfinite(top):
        return np.full(log_weights.shape, 1 / log_weights.size), -math.inf
    weights = np.exp(log_weights - top)
    total = float(weights.sum())
    weights /= total
    return weights, top + math.log(total)


def mean_and_sd(values: Array, weights: Array) -> tuple[Array, Array]:
    """Along the last axis."""
    mean = values.dot(weights)
    return mean, np.sqrt(np.square(values - mean[..., None]).dot(weights))


def effective_share(weights: Array) -> float:
    """The effective sample size of normalised weights, over their number."""
    return 1 / float(weights.dot(weights)) / weights.size


def resample(weights: Array, count: int, offset: float) -> NDArray[np.intp]:
    """Indices by systematic resampling; `offset` is uniform on [0, 1)."""
    edges = np.cumsum(weights)
    marks = (np.arange(count) + offset) * (edges[-1] / count)
    return np.asarray(np.searchsorted(edges[:-1], marks, "right"))


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.asarray(np.interp(levels * weights.sum(), middles, values[order]))


def gentle_power(log_likelihoods: Array, log_weights: Array, most: float) -> float:
    """The highest power of the likelihoods, up to `most`, that keeps half the effective draws."""
    enough = effective_share(normalise(log_weights)[0]) / 2

    def is_gentle(power: float) -> bool:
        return effective_share(normalise(log_weights + power * log_likelihoods)[0]) > enough

    return longest_step(is_gentle, most)


def longest_step(is_gentle: Callable[[float], bool], most: float) -> float:
    """A tempering step: `most` if that is gentle, or else nearly the longest one that is."""
    if is_gentle(most):
        return most
    harsh, step, shrink = most, most / 3, 3.0
    while step > 1e-250 and not is_gentle(step):
        shrink = min(shrink**2, 1e16)
        harsh, step = step, step / shrink
    while harsh > 1.3 * step:
        middle = math.sqrt(harsh) * math.sqrt(step)
        step, harsh = (middle, harsh) if is_gentle(middle) else (step, middle)
    return step
