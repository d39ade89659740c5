"""Goodness of fit: whether recent readings look like what the best model says they should."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nextshot.algorithms.engines.base import Engine, Forecast
from nextshot.algorithms.models.noise import Noise
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import CHANNEL, Readings

_DRAWS = 15
_LARGEST_SQUARE = 50.0  # one reading cannot make a poor fit by itself
_CHANCE = 1e-5  # how unlikely an excess must be, to count as certain


class Seen(NamedTuple):
    """One update, as it was when it arrived."""

    readings: Readings
    elapsed: float
    forecast: Forecast
    evidences: list[float]  # of every engine, before the update
    model: str  # that led after it
    belief: Gaussian | None  # that model's, if it was tracking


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

    def excess(self, chance: float = _CHANCE) -> float:
        """The least that the noise's variance can be, in units of the stated one; at least 1."""
        if self.kept < 1:
            return 1.0
        freedom = 2 * self.kept**2 / self.variance
        return max(1.0, self.fit * freedom / float(special.chdtri(freedom, chance)))

    @property
    def patterned(self) -> bool:
        """Whether residuals run in streaks, which shows a wrong model even if sigma is learnt."""
        correlation = self.neighbours / max(self.squares, 1e-300)
        return correlation > 0.3 and correlation * math.sqrt(self.kept) > 4


class Residuals(NamedTuple):
    """Of shape (rows, draws)."""

    values: Array  # in units of the noise; 0 where junk
    junk: Any
    variances: Array  # of the values' squares
    keys: Array  # (rows, ...): sorting by these puts neighbours side by side

    def tally(self, rows: slice = slice(None)) -> Tally:
        """The median over the draws, each of which should fit as well as the truth does."""
        values, junk = self.values[rows], self.junk[rows]
        if not len(values):
            return Tally()
        values = values[np.lexsort(self.keys[rows].T)]
        variances = np.where(junk, 0.0, self.variances[rows])
        sums = [~junk, junk, np.square(values), variances, values[1:] * values[:-1]]
        ranked = np.sort([each.sum(axis=0) for each in sums])
        return Tally(*ranked[:, ranked.shape[1] // 2].tolist())


def rows_of(history: Sequence[Seen]) -> Array:
    numbers = chain.from_iterable(row for seen in history for row in seen.readings.rows)
    return np.fromiter(numbers, float).reshape(-1, len(history[0].readings.rows[0]))


def residuals(engine: Engine, history: Sequence[Seen], noise: Noise) -> Residuals:
    """Against the belief as it is now, or as it was then if the parameters drift."""
    table = rows_of(history)
    readings, keys = Readings(table), table[:, CHANNEL:][:, ::-1]
    if engine.setup.drift:
        mean, sigma = _as_forecast(history, readings, noise)
        keys = keys[:, -1:]
    else:
        values = engine.model.space.values(_typical_points(engine))
        mean, sigma = (
            engine.model.predict(values, readings, _DRAWS),
            engine.model.sigma(values, readings),
        )
    junk = np.atleast_2d(~(noise.log_likelihood(mean, sigma, readings) > noise.floor(readings)))
    scaled = (readings.value - mean) * noise.variance(mean, sigma, readings.weight) ** -0.5
    largest = math.sqrt(_LARGEST_SQUARE * noise.leniency)
    variances = np.minimum(2 + noise.kurtosis(mean, readings.weight), _LARGEST_SQUARE)
    variances = np.broadcast_to(np.fmax(variances, 0.5), junk.shape)
    return Residuals(np.where(junk, 0.0, np.clip(scaled, -largest, largest)), junk, variances, keys)


def _typical_points(engine: Engine) -> Array:
    if belief := engine.gaussian:
        return belief.place(np.random.default_rng(0).standard_normal((len(belief.mean), _DRAWS)))
    points, weights = engine.sample()
    return points[:, resample(weights, _DRAWS, 0.5)]


def _as_forecast(history: Sequence[Seen], readings: Readings, noise: Noise) -> tuple[Any, Any]:
    flat: list[Any] = []
    for seen in history:
        mean, spread, sigma = seen.forecast
        fields = (mean, spread, 1.0 if sigma is None else sigma)
        if seen.readings.single:
            flat.append(fields)
        else:
            flat.extend(np.hstack(np.broadcast_arrays(*fields)).tolist())
    expected = Forecast(*np.array(flat).T[:, :, None])
    return expected.as_if_certain(readings, noise), expected.sigma
