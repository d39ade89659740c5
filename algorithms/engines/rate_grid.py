"""Learns one drift rate for an engine that needs to be told it, by running it at several."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings

_RATIO, _MOST = 1.8, 25  # between neighbouring rates; rates in all


def cells(low: float, high: float, most: float = _MOST) -> Array:
    """The centres of equal cells in log(rate), as shares of the range."""
    count = int(np.clip(math.ceil(math.log(high / low) / math.log(_RATIO)), 3, most))
    return (np.arange(count) + 0.5) / count


def with_rate(sample: Sample, centre: float, count: int) -> Array:
    """The points, with one more coordinate that is spread evenly over a cell."""
    within = np.random.default_rng(len(sample.points)).uniform(-0.499, 0.499, sample.weights.size)
    return np.vstack([sample.points, special.ndtri(centre + within / count)])


class RateGrid(Engine):
    STATE = (*Engine.STATE, "engines")

    def __init__(
        self, model: Model, seed: tuple[int, ...], make: Callable[[float], Engine]
    ) -> None:
        super().__init__(model, seed)
        axis = model.space.axes[-1]
        self._cells = cells(*axis.value(np.array([-np.inf, np.inf])))
        self.engines = [make(rate) for rate in axis.value(special.ndtri(self._cells)).tolist()]

    @property
    def gaussian(self) -> Gaussian | None:
        best = max(self.engines, key=lambda engine: engine.log_evidence)
        return best.gaussian and Gaussian.fit(*self.sample())

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        before = self._weigh()[0]
        forecasts = [engine.update(readings, elapsed) for engine in self.engines]
        shares, self.log_evidence = self._weigh()
        self.effective_share = self.engines[int(shares.argmax())].effective_share
        return Forecast.pooled(forecasts, before)

    def sample(self, coarse: bool = False) -> Sample:
        points, weights = [], []
        for engine, centre, share in zip(self.engines, self._cells, self._weigh()[0], strict=True):
            if share > 1e-6:
                points.append(with_rate(part := engine.sample(), centre, len(self._cells)))
                weights.append(share * part.weights)
        pooled = np.concatenate(weights)
        return Sample(np.hstack(points), pooled / pooled.sum())

    def _weigh(self) -> tuple[Array, float]:
        evidences = np.array([engine.log_evidence for engine in self.engines])
        return normalise(evidences - math.log(len(evidences)))
