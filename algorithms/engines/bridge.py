"""The path that particles are annealed along, from a window's posterior to that with new rows."""

from functools import cached_property

import numpy as np

from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.smc import Arrival


class RowBridge:
    def __init__(self, window: Window, new: Readings) -> None:
        self._window, self._new = window, new
        self.core, self.tidy = window.space.dimension, window.space.gathered

    @cached_property
    def _both(self) -> Readings:
        return Readings(np.vstack([self._window.rows.table, self._new.rows]))

    def log_density(self, particles: Array, power: float) -> Array:
        window, powers = self._window, None
        if power < 1:
            powers = np.repeat([1.0, power], [len(window), len(self._new)])[:, None]
        return window.log_base(particles) + window.log_likelihood(particles, self._both, powers)

    def arrival(self, particles: Array, real: Array | None = None) -> Arrival:
        """`real` is each new row's log likelihood if it is no outlier, if that is at hand."""
        new, outliers = self._new, self._window.model.outliers
        each = self._window.real_log_likelihood(particles, new) if real is None else real
        each = each.reshape(len(new), -1)

        def revealing_power() -> float | None:
            if np.count_nonzero(each > new.floor, axis=1).min() > 0.02 * each.shape[1]:
                return None
            sums = each.sum(axis=0)
            if not (sums := sums[np.isfinite(sums)]).size:
                return None
            return 1 / max(float(np.ptp(np.quantile(sums, [0.1, 0.99]))), 1.0)

        return Arrival(lambda power: outliers.mix(each, new, power).sum(axis=0), revealing_power)
