"""What readings are with no signal: one level on each channel, whatever the settings."""

from typing import Any

import numpy as np

from nextshot.algorithms.checks.residuals import Residuals
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

_QUIETEST, _LOUDEST = 1e-2, 1.5  # times a learnt sigma


class Flat:
    """Fitted to some rows. `sigmas` are what each channel learnt while there was a signal."""

    def __init__(self, model: Model, rows: Array, sigmas: Array | None, dispersion: float) -> None:
        self._model, self._dispersion, readings = model, dispersion, Readings(rows, flat=True)
        channel, count = readings.channel.astype(int), len(model.channels)
        weights = np.bincount(channel, readings.weight, count) + 1e-300
        self.levels = np.bincount(channel, readings.weight * readings.value, count) / weights
        self._sigmas = sigmas
        if sigmas is not None and readings.learnt.any():
            squares = np.square(readings.value - self.levels[channel]) * readings.learnt
            sums, freedom = (np.bincount(channel, x, count) for x in (squares, readings.learnt))
            freedom -= 1
            if not model.noise:  # one sigma for all
                sums, freedom = sums.sum(), freedom.sum()
            stated = model.likelihood.variance(self.levels, sigmas, 1.0)
            times = np.sqrt(sums / np.maximum(freedom, 1) / stated).clip(_QUIETEST, _LOUDEST)
            self._sigmas = sigmas * np.where(freedom < 0, 1.0, times)
        typical = np.full(count, model.typical_prediction)
        variances = model.likelihood.variance(typical, self._sigmas, weights)
        # Each level could have been anywhere that the priors predict, or at zero.
        self.log_occam = -0.5 * float(np.log1p(model.extent**2 / (2 * np.pi * variances)).sum())

    def log_densities(self, rows: Array, mean: Array | None = None) -> Array:
        """Of each row; with a `mean`, about that in place of the levels."""
        readings = Readings(relaxed(rows, self._dispersion), flat=True)
        mean = self.levels[readings.channel.astype(int)] if mean is None else mean
        real = self._model.likelihood.log_density(mean, self._noise(readings), readings)
        return np.asarray(self._model.outliers.mix(real, readings))

    def residuals(self, rows: Array) -> Residuals:
        readings = Readings(relaxed(rows, self._dispersion), flat=True)
        mean = self.levels[None, readings.channel.astype(int)]
        return Residuals(self._model, readings, mean, self._noise(readings), self._dispersion)

    def lack_of_contrast(self, rows: Array, expected: Array) -> float:
        """The nats by which it fits these rows better than `expected`, moved to their level."""
        readings = Readings(rows, flat=True)
        channel = readings.channel.astype(int)
        sums = (np.bincount(channel, readings.weight * each) for each in (expected, 1.0))
        moved = expected + self.levels[channel] - np.divide(*sums)[channel]
        return float((self.log_densities(rows) - self.log_densities(rows, moved)).sum())

    def _noise(self, readings: Readings) -> Any:
        return (
            None
            if self._sigmas is None
            else np.where(readings.learnt, self._sigmas[readings.channel.astype(int)], 1.0)
        )
