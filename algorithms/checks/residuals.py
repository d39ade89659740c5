"""Goodness of fit: whether recent readings look like what the best model says they should."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.checks.history import ELAPSED, History
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, Sample, resample
from nextshot.algorithms.readings.rows import CHANNEL, Readings
from nextshot.algorithms.snapshots.state import record

_DRAWS = 15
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
        correlation = self.neighbours / max(self.squares, self.kept, 1.0)
        return correlation > 0.3 and correlation * math.sqrt(self.kept) > 4


class Residuals:
    """Of flat readings against means of the shape (draws, rows)."""

    def __init__(
        self, model: Model, readings: Readings, mean: Array, sigma: Any, dispersion: float
    ) -> None:
        likelihood, count = model.likelihood, readings.count
        real = likelihood.log_density(mean, sigma, readings) > readings.floor
        variance, largest = (
            likelihood.variance(mean, sigma, readings.weight),
            _LARGEST_SQUARE * dispersion,
        )
        scaled = np.where(real, (readings.value - mean) / np.sqrt(variance), 0.0)
        squares = np.square(scaled) + np.where(
            real, readings.scatter / readings.weight / variance, 0.0
        )
        kurtosis = likelihood.kurtosis(mean, readings.weight / count)
        variances = np.where(real, np.clip(2 + kurtosis, 0.5, _LARGEST_SQUARE), 0.0)
        freedom = likelihood.freedom(len(model.channels))
        squares, variances = squares / freedom, variances / freedom
        self._terms = [
            real * count,
            ~real * count,
            np.minimum(squares, largest * count),
            variances * count,
        ]
        self._values = np.clip(scaled, -math.sqrt(largest), math.sqrt(largest))
        self._keys = readings.rows[:, CHANNEL:][:, ::-1]  # to put neighbours side by side

    @classmethod
    def of_draws(cls, model: Model, sample: Sample, table: Array, dispersion: float) -> Self:
        readings = Readings(relaxed(table, dispersion), flat=True)
        values = model.space.values(sample.points[:, resample(sample.weights, _DRAWS, 0.5), None])
        mean = model.predict(values, readings, (_DRAWS, len(table)))
        return cls(model, readings, mean, model.sigma(values, readings, mean), dispersion)

    @classmethod
    def of_forecasts(cls, model: Model, history: History, dispersion: float) -> Self:
        """For a model that drifts, whose belief now says little of earlier readings."""
        readings, expected = (
            Readings(relaxed(history.rows, dispersion), flat=True),
            history.forecast,
        )
        mean = expected.as_if_certain(readings, model.likelihood)
        found = cls(model, readings, mean[None], expected.sigma, dispersion)
        # A trace's rows share the forecast's error, which would pass for a streak.
        vague = expected.spread > 0.1 * model.likelihood.variance(
            mean, expected.sigma, readings.weight
        )
        found._values[:, vague & np.isnan(history.notes[:, ELAPSED])] = 0.0
        found._keys = found._keys[:, -1:]  # neighbours are those in time
        return found

    def tally(self, rows: slice = slice(None)) -> Tally:
        """The median over the draws, each of which should fit as well as the truth does."""
        values = self._values[:, rows][:, np.lexsort(self._keys[rows].T)]
        terms = [*(each[:, rows] for each in self._terms), values[:, 1:] * values[:, :-1]]
        ranked = np.sort([each.sum(axis=1) for each in terms])
        return Tally(*ranked[:, ranked.shape[1] // 2].tolist())
