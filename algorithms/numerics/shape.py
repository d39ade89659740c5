"""What a weighted population looks like: how many modes it has, and how near to Gaussian it is."""

import math

import numpy as np

from nextshot.algorithms.numerics.arrays import Array, quantiles
from nextshot.algorithms.numerics.gaussian import Gaussian

_LEVELS = np.linspace(0.005, 0.995, 100)
_VALLEY = math.log(8)  # how much thinner than the peaks on both sides a valley is


def count_modes(values: Array, weights: Array) -> int:
    """Of one coordinate. Modes with less than about 2% of the weight are not counted."""
    # The gap between two quantiles is one over the density, at whatever scale the modes have.
    marks = quantiles(values, weights, _LEVELS)
    thinness = np.log(marks[2:] - marks[:-2] + 1e-300)
    modes, peak, valley = 1, math.inf, None
    for each in thinness.tolist():
        if valley is None:
            peak = min(peak, each)
            valley = each if each > peak + _VALLEY else None
        elif each < valley - _VALLEY:
            modes, peak, valley = modes + 1, each, None
        else:
            valley = max(valley, each)
    return modes


def distance_from_gaussian(points: Array, weights: Array, fitted: Gaussian) -> float:
    """The relative entropy by Edgeworth's series, less its noise. Far strays count for a lot."""
    white = fitted.whiten(points)
    dimension, noise = len(white), 2 * float(weights.dot(weights))
    squares = np.square(white)
    excess = np.square(squares).dot(weights) - 3
    distance = (float(excess.dot(excess)) - 24 * dimension * noise) / 48
    if distance < 1:
        third = np.array([(white * (weights * row)).dot(white.T) for row in white])
        terms = dimension * (dimension + 1) * (dimension + 2)
        distance += (float(np.square(third).sum()) - terms * noise) / 12
    return distance
