"""Goodness of fit: whether recent readings look like what the best model says they should."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.checks.history import ELAPSED, History
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import CHANNEL, Readings
from nextshot.algorithms.snapshots.state import record

DRAWS = 15
_LARGEST_SQUARE = 50.0  # one reading cannot make a poor fit by itself


@record
class Tally(NamedTuple):
    """Sums over rows, which merge by `plus`."""

    kept: float = 0.0
    junk: float = 0.0
    squares: float = 0.0  # of the kept rows' residuals, in units of the noise
    variance: float = 0.0  # that `squares` has if the model is right
    neighbours: float = 0.0  # the products of neighbouring residuals

    def plus(self, other: "Tally", fade: float = 1.0) -> "Tally":
        return Tally(*(fade * mine + theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def fit(self) -> float:
        return self.squares / self.kept if self.kept else 1.0

    @property
    def junk_share(self) -> float:
        return self.junk / max(self.junk + self.kept, 1.0)

    def dispersion(self, chance: float | None = None) -> float:
        """The least that the noise's variance can be, in units of the stated one; at least 1."""
        if self.kept < 1:
            return 1.0
        freedom = 2 * self.kept**2 / self.variance
        return max(
            1.0, self.fit * freedom / float(special.chdtri(freedom, chance or tuning.CERTAIN))
        )

    @property
    def patterned(self) -> bool:
        """Whether residuals run in streaks, which shows a wrong model even if sigma is learnt."""
        correlation = self.neighbours / max(self.squares, 1e-300)
        return correlation > 0.3 and correlation * math.sqrt(self.kept) > 4


class Residuals:
    """Of a history's rows: against some draws of the belief, or as forecast if the model drifts."""

    def __init__(
        self, model: Model, draws: Array | None, history: History, dispersion: float
    ) -> None:
        table, likelihood = relaxed(history.rows, dispersion), model.likelihood
        readings = Readings(table, flat=True)
        sigma: Any
        self._apart = np.ones(len(table))
        if draws is None:
            expected, self._keys = history.forecast, table[:, [CHANNEL]]
            mean, sigma = expected.as_if_certain(readings, likelihood)[None], expected.sigma
            # A trace's rows share the forecast's error, which would pass for a streak.
            noise = likelihood.variance(mean[0], sigma, readings.weight)
            self._apart[np.isnan(history.notes[:, ELAPSED]) & (expected.spread > 0.1 * noise)] = 0.0
        else:
            values, self._keys = model.space.values(draws[:, :, None]), table[:, CHANNEL:][:, ::-1]
            mean = model.predict(values, readings, (draws.shape[1], len(table)))
            sigma = model.sigma(values, readings)
        # Each is (draws, rows).
        self._junk = ~(likelihood.log_density(mean, sigma, readings) > readings.floor)
        scaled = (readings.value - mean) / np.sqrt(
            likelihood.variance(mean, sigma, readings.weight)
        )
        largest = math.sqrt(_LARGEST_SQUARE * dispersion)
        self._values = np.where(self._junk, 0.0, np.clip(scaled, -largest, largest))
        variances = np.clip(2 + likelihood.kurtosis(mean, readings.weight), 0.5, _LARGEST_SQUARE)
        self._variances = np.where(self._junk, 0.0, variances)

    def tally(self, rows: slice = slice(None)) -> Tally:
        """The median over the draws, each of which should fit as well as the truth does."""
        junk = self._junk[:, rows]
        values, order = self._values[:, rows], np.lexsort(self._keys[rows].T)
        sorted_values = (values * self._apart[rows])[:, order]  # neighbours side by side
        products = sorted_values[:, 1:] * sorted_values[:, :-1]
        sums = [~junk, junk, np.square(values), self._variances[:, rows], products]
        ranked = np.sort([each.sum(axis=1) for each in sums])
        return Tally(*ranked[:, ranked.shape[1] // 2].tolist())
