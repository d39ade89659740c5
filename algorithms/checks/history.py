"""The newest readings, each with what the leading belief expected of it."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.buffer import Buffer
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import SETTINGS, Readings
from nextshot.algorithms.snapshots.state import Stateful

# After a forecast come: the seconds before its update, or NaN past the update's first row; the log
# evidence before it, of the config as written and of the forecasts that were made; 1 if the belief
# is since known to have lagged; and the leading model with its mean, or -1 if it was searching.
MEAN, SPREAD, SIGMA, ELAPSED, EVIDENCE, SCORE, OUTDATED, MODEL, POINT = range(9)


class History(Stateful):
    STATE = ("_table", "gap")

    def __init__(self, settings: int, dimension: int) -> None:
        self._width, self._blank = SETTINGS + settings, [0.0] * dimension
        self._table = Buffer(self._width + POINT + dimension)
        self.gap = 0.0  # seconds before the last update

    def __len__(self) -> int:
        return len(self._table)

    @property
    def rows(self) -> Array:
        return self._table.table[:, : self._width]

    @property
    def notes(self) -> Array:
        """A row for each of `rows`, with the columns named above."""
        return self._table.table[:, self._width :]

    @property
    def starts(self) -> NDArray[np.intp]:
        """The first row of each update."""
        return np.flatnonzero(~np.isnan(self.notes[:, ELAPSED]))

    @property
    def forecast(self) -> Forecast:
        """For flat readings."""
        return Forecast(*self.notes[:, :ELAPSED].T)

    def add(
        self,
        readings: Readings,
        expected: Forecast,
        elapsed: float,
        scores: tuple[float, float],
        model: int,
        belief: Gaussian | None,
    ) -> None:
        point = belief.mean.tolist() if belief else []
        point += self._blank[len(point) :]
        rest = (elapsed, *scores, 0.0, model if belief else -1, *point)
        forecast = (
            expected.mean,
            expected.spread,
            1.0 if expected.sigma is None else expected.sigma,
        )
        if readings.single:
            self._table.extend([(*readings.rows[0], *forecast, *rest)])
        else:
            notes = np.hstack(np.broadcast_arrays(readings.value, *forecast, *rest)[1:])
            notes[1:, ELAPSED] = math.nan
            self._table.extend(np.hstack([readings.rows, notes]))
        self.gap = elapsed

    def ticks(self) -> Array:
        """At each row, the seconds and the updates since before the first."""
        elapsed = self.notes[:, ELAPSED]
        return np.column_stack([np.nan_to_num(elapsed), ~np.isnan(elapsed)]).cumsum(axis=0)

    def start_of(self, row: int) -> int:
        """The first row of the update that holds this one."""
        starts = self.starts
        return int(starts[max(int(np.searchsorted(starts, row, "right")) - 1, 0)])

    def updates(self, start: int) -> Iterator[tuple[Readings, float]]:
        """Those from this row on, each with the seconds before it."""
        starts = self.starts[self.starts >= start].tolist()
        for first, end in zip(starts, [*starts[1:], len(self)], strict=True):
            yield Readings(self.rows[first:end].copy()), float(self.notes[first, ELAPSED])

    def path(self, model: int, now: Array) -> tuple[Array, NDArray[np.bool_]]:
        """That model's mean before each row and then `now`, and which of them are known.

        One that is not known is given as the nearest before it, or else the first.
        """
        points = np.vstack([self.notes[:, POINT : POINT + len(now)], now])
        known = np.append(self.notes[:, MODEL] == model, True)
        places = np.where(known, np.arange(len(known)), known.argmax())
        return points[np.maximum.accumulate(places)].T, known

    def pin(self, model: Model, index: int, point: Array, end: int) -> None:
        """As if the rows before that one had been forecast from this point, for certain."""
        readings, notes = Readings(self.rows[:end], flat=True), self.notes[:end]
        notes[:, MEAN] = model.predict(model.space.values(point), readings, (end,))
        notes[:, SPREAD], notes[:, MODEL], notes[:, POINT : POINT + len(point)] = 0.0, index, point

    def part(self, start: int, end: int | None = None) -> "History":
        return self._holding(self._table.table[start:end])

    def then(self, later: "History") -> "History":
        return later._holding(np.vstack([self._table.table, later._table.table]))

    def take_first(self, rows: int) -> "History":
        first, self._table.table = self.part(0, rows), self._table.table[rows:]
        return first

    def _holding(self, table: Array) -> "History":
        other = copy.copy(self)
        other._table = Buffer(table.shape[1])
        other._table.table = table
        return other
