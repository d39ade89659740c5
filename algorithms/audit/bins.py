"""Readings, linearised and pooled into bins of time: all that the audit needs of them.

Near a point x̂ a reading is y = h(x̂) + g·(x - x̂) + noise. So e + g·(x̂ - origin), with e its
residual, is a linear reading of x - origin. That is the last column, after those of `Columns`.
While the belief moves, x̂ is the point that each reading was forecast from.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.terms import Columns
from nextshot.algorithms.checks.history import OUTDATED, History
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.periodic import PERIOD
from nextshot.algorithms.readings.rows import FLOOR, Readings
from nextshot.algorithms.snapshots.state import record

Indices = NDArray[np.intp]

_RECENT = 32  # rows, whose median residual says whether a large one is an outlier or the rule
_PER_BIN = ("rows", "clocks", "points", "leaps", "products")
_SATURATED = 0.2  # of the variance that its slopes give a forecast
_OCTAVE = 24  # bins for each doubling of age


class Viewpoint(NamedTuple):
    """Where, and with what noise, readings are linearised."""

    columns: Columns
    model: int  # its place among the stream's
    point: Array  # the belief's mean, now
    factor: Array  # and the root of its covariance
    guided: bool  # whether that belief is a guide's
    dispersion: float
    wanted: tuple[int, ...] = ()  # the targets' coordinates; only for an estimate, never a belief

    @property
    def followed(self) -> bool:
        """Whether the belief has been moving, so that each row has a point of its own."""
        return bool(self.guided or self.columns.model.drift)


@record
class Bins(NamedTuple):
    """For noise as stated. B bins, L loadings, M columns and d coordinates."""

    rows: Array  # (B,)
    clocks: Array  # (B, 2): the mean seconds, and the mean count of updates
    points: Array  # (B, d)
    leaps: Array  # (B, d): the variance of jumps into the bin
    products: Array  # (B, L, M): of each loading with each column, summed over the bin
    gram: Array  # (M, M): of all columns, over all bins
    kept: float  # rows, less the outliers
    errors: Array  # as `gram`, but with the forecasts' errors as the last column

    def recombined(self, matrix: Array) -> "Bins":
        """With the columns times a matrix that leaves the loadings alone."""
        return self._replace(products=self.products @ matrix, gram=matrix.T @ self.gram @ matrix)

    def with_noise(self, dispersion: float) -> "Bins":
        """For so many times the stated variance."""
        return self._replace(products=self.products / dispersion, gram=self.gram / dispersion)

    def seen_from(self, offset: Array) -> "Bins":
        """With the origin less this offset."""
        matrix = np.eye(len(self.gram))
        matrix[: len(offset), -1] = offset
        return self.recombined(matrix)

    def with_terms_apart(self, dimension: int) -> "Bins":
        """With the terms judged by the forecasts' errors alone, whatever the chains do.

        Designs follow a moving belief, so a term's column holds a trace of the errors before it. In
        a bin with a mean of its own, that would pass for evidence. Against each reading's own
        error, which nothing earlier can foretell, it does not.
        """
        d, first, errors = dimension, self.products.shape[1], self.errors
        own = errors[:d, :d] + np.diag(1e-12 * errors.diagonal()[:d] + 1e-100)
        mimicry = np.linalg.solve(own, errors[:d, first:])
        apart = errors[first:, first:] - errors[first:, :d] @ mimicry
        matrix = np.eye(len(errors))
        matrix[first:-1, first:-1], matrix[:d, first:-1], apart[-1, -1] = 0.0, mimicry[:, :-1], 0.0
        mimicked = self.recombined(matrix)
        mimicked.gram[first:, first:] += apart
        return mimicked

    def then(self, later: "Bins") -> "Bins":
        mine, theirs = self._asdict(), later._asdict()
        for field, values in theirs.items():
            each = field in _PER_BIN
            mine[field] = np.concatenate([mine[field], values]) if each else mine[field] + values
        return Bins(**mine)

    def levelled(self, first: int) -> "Bins":
        """As if the belief had been at one point in this bin and the next.

        One bin holds one value of each unknown, so any motion within it would be put down to the
        others. Like that within a new bin, it is left to the forecasts.
        """
        pair, d = slice(first, first + 2), self.points.shape[1]
        products, points, gram = self.products.copy(), self.points.copy(), self.gram.copy()
        weights = products[pair, :d, :d].diagonal(axis1=1, axis2=2) + 1e-100
        points[pair] = (weights * points[pair]).sum(axis=0) / weights.sum(axis=0)
        for each, move in zip(products[pair], points[pair] - self.points[pair], strict=True):
            change = move.dot(each[:d])
            gram[-1] += change
            gram[:, -1] += change
            gram[-1, -1] += change[:d].dot(move)
            each[:, -1] += each[:, :d].dot(move)
        return self._replace(products=products, points=points, gram=gram)

    def merged(self, first: int) -> "Bins":
        """With one bin made of this one and the next."""
        edges = np.delete(np.arange(len(self.rows)), first + 1)
        rows, leaps, products = (np.add.reduceat(x, edges) for x in (self.rows, *self[3:5]))
        clocks, points = (
            np.add.reduceat(x * self.rows[:, None], edges) / rows[:, None] for x in self[1:3]
        )
        # The joint bin's mean now lies between the two levels, so the next one leaps too.
        leaps[first + 1 : first + 2] += self.leaps[first + 1]
        return Bins(rows, clocks, points, leaps, products, *self[5:])


class Linearised:
    def __init__(self, view: Viewpoint, history: History) -> None:
        model, readings = view.columns.model, Readings(history.rows, flat=True)
        self._view, self._history, likelihood = view, history, model.likelihood
        self.points, known = view.point[:, None], np.ones(len(history), bool)
        forecast = ~known
        if view.followed:
            self.points, known, forecast = self._path()
        mean, self._columns = view.columns.at(self.points, readings)
        mean = np.where(forecast, history.forecast.mean, mean)
        self._spread = np.where(forecast & known, history.forecast.spread, 0.0)
        if view.followed:
            known = known & ~self._is_saturated()
        drifts = model.noise or model.sigma_index in model.drift.drifting
        points = self.points.copy() if drifts else view.point
        for index in set(model.noise_coordinates) & set(model.drift.steady) if drifts else ():
            points[index] = view.point[index]
        sigma = model.sigma(model.space.values(points), readings, mean)
        expected = Forecast(mean, self._spread, sigma)
        self.real = known & self._is_real(expected, readings)
        self._columns[-1] = np.where(self.real, readings.value - likelihood.possible(mean), 0.0)
        variance = np.where(self.real, likelihood.variance(mean, sigma, readings.weight), 0.0)
        self._variance = model.likelihood.tempered(variance, readings.weight)

    def gram(self) -> Array:
        """With the forecasts' errors as the last column, but for those that are out of date."""
        scaled = self._scaled(self._spread)
        if self._view.followed:
            scaled[:, self._history.notes[:, OUTDATED] > 0] = 0.0
        return np.asarray(scaled.dot(scaled.T))

    def binned(self, edges: Indices, origin: Array, clock: Array, leaps: Array) -> Bins:
        """`clock` is the time before these rows, and `leaps` is as the ledger has it."""
        history, layout = self._history, self._view.columns
        dimension, loadings = layout.dimension, layout.loadings
        rows = np.diff(edges, append=len(history))
        ticks = history.ticks()
        updates = ticks[edges + rows - 1, 1] - ticks[edges, 1] + 1
        # A bin cannot show motion within it. That is left to the forecasts, and their errors to be
        # its noise.
        scaled = self._scaled(self._spread * np.repeat(1 - 1 / updates, rows))
        weights = np.square(scaled[:dimension]) + 1e-100
        offsets = np.add.reduceat((self.points - origin[:, None]) * weights, edges, axis=1)
        offsets /= np.add.reduceat(weights, edges, axis=1)
        scaled[-1] += (scaled[:dimension] * np.repeat(offsets, rows, axis=1)).sum(axis=0)
        products = [np.add.reduceat(scaled * each, edges, axis=1) for each in scaled[:loadings]]
        variances = np.zeros((len(edges), dimension))
        for row, coordinate, size in leaps:
            variances[np.searchsorted(edges, row, "right") - 1, int(coordinate)] += size**2
        return Bins(
            rows.astype(float),
            clock + np.add.reduceat(ticks, edges) / rows[:, None],
            origin + offsets.T,
            variances,
            np.ascontiguousarray(np.transpose(products, (2, 0, 1))),
            scaled.dot(scaled.T),
            float(self.real.sum()),
            self.gram(),
        )

    def _scaled(self, extra_variance: Array) -> Array:
        columns, layout = self._columns, self._view.columns
        dimension, loadings = layout.dimension, layout.loadings
        scaled = columns * np.where(self.real, (self._variance + extra_variance) ** -0.5, 0.0)
        # Slow noise is as large as each reading's own.
        share = np.where(self.real, self._variance / (self._variance + extra_variance), 0.0)
        scaled[dimension:loadings] = columns[dimension:loadings] * np.sqrt(share)
        return np.asarray(scaled)

    def _is_real(self, expected: Forecast, readings: Readings) -> NDArray[np.bool_]:
        """Where large errors have become the rule, they are no outliers, if the priors allow."""
        view, rows, model = self._view, self._history.rows, self._view.columns.model
        fits = expected.log_density(readings, model.likelihood)
        real = fits > relaxed(rows, view.dispersion)[:, FLOOR]
        usual = np.median(np.nan_to_num(expected.surprise(readings, model.likelihood)[-_RECENT:]))
        if usual > view.dispersion and not real.all():
            real |= (fits > relaxed(rows, usual)[:, FLOOR]) & model.could_explain(readings)
        return np.asarray(real)

    def _is_saturated(self) -> NDArray[np.bool_]:
        """Where the belief spanned whole fringes, a forecast is far surer than its slopes say."""
        view = self._view
        linear = np.square(view.factor.T @ self._columns[: len(view.point)]).sum(axis=0)
        ratios = np.where(self._spread > 0, self._spread / (linear + 1e-300), np.inf)
        ranked = np.sort(np.append(ratios[self._spread > 0], np.inf))
        return np.asarray(ratios < _SATURATED * min(ranked[3 * (len(ranked) - 1) // 4], 1.0))

    def _path(self) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
        """Each row's point, whether it has one, and whether its forecast was made from it."""
        view, history = self._view, self._history
        points, known = history.path(view.model, view.point)
        # A trace can be far sharper than its forecast, so it takes the point that came of it.
        lengths = np.diff(starts := history.starts, append=len(history))
        trace = np.repeat(lengths > len(view.columns.model.channels), lengths)
        own = np.where(trace, np.repeat(starts + lengths, lengths), np.arange(len(history)))
        for index in view.columns.model.space.periodic:
            points[index] = np.unwrap(points[index, ::-1], period=PERIOD)[::-1]
        return points[:, own], known[own], ~trace


def edges_by_age(history: History, channels: int) -> Indices:
    """The first rows of bins: single readings at the end, and wider ones before."""
    points, starts = math.ceil(len(history) / channels), history.starts
    ages = _ages(math.ceil(points / tuning.EVEN_BINS)) * channels
    edges = np.r_[0, len(history) - ages[ages < len(history)][::-1]]
    earlier = starts[np.searchsorted(starts, edges, "right") - 1]
    return np.unique(np.where(edges - earlier < np.diff(edges, prepend=0), earlier, edges))


@cache
def _ages(widest: int) -> Indices:
    doubling = np.repeat(2 ** np.arange(widest.bit_length()), _OCTAVE)
    widths = np.r_[[1] * _OCTAVE, doubling, [widest] * tuning.EVEN_BINS]
    return np.asarray(widths.cumsum())
