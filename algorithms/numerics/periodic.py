"""Coordinates that go round, such as a phase."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nextshot.algorithms.numerics.arrays import Array

PERIOD = math.sqrt(12)  # so that a uniform prior over one period has a variance of 1


def wrap(z: Any, about: Any = 0.0) -> Any:
    """A periodic coordinate, moved by whole periods to the one nearest `about`."""
    return z - PERIOD * np.rint((z - about) / PERIOD)


def wrapped(points: Array, about: Array, periodic: Sequence[int]) -> Array:
    """The points, with each of their `periodic` coordinates in the period centred on `about`."""
    if periodic:
        points = points.copy()
        for index in periodic:
            points[index] = wrap(points[index], about[index])
    return points
