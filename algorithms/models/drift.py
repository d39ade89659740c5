"""How drifting unknowns move between measurements.

A drift process takes x to reflect(mean + keep * (x - mean) + sd * normal), where `keep` and `sd`
depend on the time that passed, and sd is proportional to the rate. Nothing outside this file asks
which process it has.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.models.space import Space
from nextshot.algorithms.models.transforms import Axis
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian

_OWN_UNITS = Axis(0.0, 1.0)


class Process(ABC):
    """One unknown's motion, in the coordinate of an axis. Rates are in the unknown's own units."""

    mean = 0.0

    def __init__(self, prior: ParameterConfig, axis: Axis) -> None:
        self.low, self.high = map(axis.coordinate, prior.limits or (-math.inf, math.inf))
        self._scale = axis.scale

    @abstractmethod
    def keep_and_sd(self, elapsed: float, rate: Any) -> tuple[float, Any]: ...

    def increments(self, gaps: Array, rate: float) -> Array:
        """The mean square of its change over each of these gaps."""
        return np.asarray(gaps * (rate / self._scale) ** 2)

    def step(self, x: Any, elapsed: float, rate: Any, normal: Any) -> Any:
        keep, sd = self.keep_and_sd(elapsed, rate)
        pulled = x if keep == 1 else self.mean + keep * (x - self.mean)
        return self._reflect(pulled + sd * normal)

    def _reflect(self, x: Any) -> Any:
        low, high = self.low, self.high
        if high == math.inf:
            return x if low == -math.inf else low + np.abs(x - low)
        if low == -math.inf:
            return high - np.abs(high - x)
        return high - np.abs((x - low) % (2 * (high - low)) - (high - low))


class RandomWalk(Process):
    def keep_and_sd(self, elapsed: float, rate: Any) -> tuple[float, Any]:
        return 1.0, rate * (math.sqrt(elapsed) / self._scale)


class OrnsteinUhlenbeck(Process):
    """A random walk that is pulled towards a mean. It is exact for any gap."""

    def __init__(self, prior: ParameterConfig, axis: Axis) -> None:
        super().__init__(prior, axis)
        assert prior.revert
        self.mean, self._time = axis.coordinate(prior.revert.mean), prior.revert.time

    def keep_and_sd(self, elapsed: float, rate: Any) -> tuple[float, Any]:
        variance = -math.expm1(-2 * elapsed / self._time) * self._time / 2
        return math.exp(-elapsed / self._time), rate * (math.sqrt(variance) / self._scale)

    def increments(self, gaps: Array, rate: float) -> Array:
        return super().increments(-np.expm1(-gaps / self._time) * self._time, rate)


def make_process(prior: ParameterConfig, axis: Axis = _OWN_UNITS) -> Process:
    return (OrnsteinUhlenbeck if prior.revert else RandomWalk)(prior, axis)


class Drift:
    """The processes of a model's drifting coordinates, by their index."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.processes = {
            index: make_process(space.priors[name], space.axes[index])
            for index, name in enumerate(space.names)
            if space.priors[name].drift
        }
        self.drifting = list(self.processes)
        self.steady = [index for index in range(space.dimension) if index not in self.processes]
        self._usual: tuple[float, Array] | None = None  # the last gap and its sds, which recur

    def __len__(self) -> int:
        return len(self.processes)

    def rate(self, index: int, points: Any) -> Any:
        """Of a drifting coordinate: a number, or each point's own if it is learnt."""
        name = self._space.names[index]
        if (place := self._space.rates.get(name)) is None:
            return self._space.priors[name].drift
        return self._space.axes[place].value(points[place])

    def diffuse(self, belief: Gaussian, elapsed: float) -> Gaussian:
        """The belief after `elapsed` seconds, at its median rates. Limits only cap its width."""
        if not (self.processes and elapsed):
            return belief
        if self._usual and self._usual[0] == elapsed:
            return belief.blurred(self._usual[1])
        sds, pulled = np.zeros(len(belief.mean)), False
        for index, process in self.processes.items():
            keep, sd = process.keep_and_sd(elapsed, self.rate(index, belief.mean))
            sds[index] = min(sd, process.high - process.low)
            if keep != 1:
                belief, pulled = Gaussian(belief.mean.copy(), belief.factor.copy()), True
                belief.mean[index] = process.mean + keep * (belief.mean[index] - process.mean)
                belief.factor[index] *= keep
        if not (pulled or self._space.rates):
            self._usual = elapsed, sds
        return belief.blurred(sds)
