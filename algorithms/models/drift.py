"""How drifting unknowns move between measurements.

Each takes a random walk, with an optional pull towards a mean (an Ornstein-Uhlenbeck process, exact
for any gap) and optional reflecting limits.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.models.transforms import Axis
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian


@dataclass(frozen=True)
class Walk:
    """One unknown's motion: x becomes reflect(mean + keep * (x - mean) + sd * normal)."""

    rate: float
    mean: float = 0.0
    time: float = math.inf
    limits: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(cls, prior: ParameterConfig, rate: float) -> "Walk":
        """In the parameter's own units."""
        mean, time = (prior.revert.mean, prior.revert.time) if prior.revert else (0.0, math.inf)
        return cls(rate, mean, time, prior.limits or cls.limits)

    def along(self, axis: Axis) -> "Walk":
        """The same motion in the axis's coordinate."""
        low, high = map(axis.coordinate, self.limits)
        mean = axis.coordinate(self.mean) if self.time < math.inf else 0.0
        return Walk(self.rate / axis.scale, mean, self.time, (low, high))

    def keep_and_sd(self, elapsed: float) -> tuple[float, float]:
        if self.time == math.inf:
            return 1.0, self.rate * math.sqrt(elapsed)
        variance = -math.expm1(-2 * elapsed / self.time) * self.time / 2
        return math.exp(-elapsed / self.time), self.rate * math.sqrt(variance)

    def reflect(self, x: Any) -> Any:
        low, high = self.limits
        if high == math.inf:
            return x if low == -math.inf else low + np.abs(x - low)
        if low == -math.inf:
            return high - np.abs(high - x)
        return high - np.abs((x - low) % (2 * (high - low)) - (high - low))

    def step(self, x: Any, elapsed: float, normal: Any) -> Any:
        keep, sd = self.keep_and_sd(elapsed)
        pulled = x if keep == 1 else self.mean + keep * (x - self.mean)
        return self.reflect(pulled + sd * normal)


class Drift:
    """The walks of a model's drifting coordinates, by their index."""

    def __init__(self, walks: Mapping[int, Walk]) -> None:
        self.walks = dict(walks)
        self._usual: tuple[float, Array] | None = None  # the last gap and its sds, which recur

    def __len__(self) -> int:
        return len(self.walks)

    def step(self, points: Array, elapsed: float, normals: Array) -> Array:
        """The points after `elapsed` seconds, given one row of standard normals for each walk."""
        moved = points.copy()
        for (index, walk), normal in zip(self.walks.items(), normals, strict=True):
            moved[index] = walk.step(points[index], elapsed, normal)
        return moved

    def diffuse(self, belief: Gaussian, elapsed: float) -> Gaussian:
        """The belief after `elapsed` seconds. Exact but for limits, which only cap its width."""
        if not (self.walks and elapsed):
            return belief
        if self._usual and self._usual[0] == elapsed:
            return belief.blurred(self._usual[1])
        sds = np.zeros(len(belief.mean))
        for index, walk in self.walks.items():
            keep, sd = walk.keep_and_sd(elapsed)
            sds[index] = min(sd, walk.limits[1] - walk.limits[0])
            if keep != 1:
                belief = Gaussian(belief.mean.copy(), belief.factor.copy())
                belief.mean[index] = walk.mean + keep * (belief.mean[index] - walk.mean)
                belief.factor[index] *= keep
        if all(walk.time == math.inf for walk in self.walks.values()):
            self._usual = elapsed, sds
        return belief.blurred(sds)
