"""The newest readings, each with what the leading model expected of it."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.buffer import Buffer
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import SETTINGS, Readings
from nextshot.algorithms.snapshots.state import Stateful

# After a forecast come: the seconds before its update, or NaN past the update's first row; the
# stream's log evidence before it; and the leading model with its mean, or -1 if it was searching.
MEAN, SPREAD, SIGMA, ELAPSED, EVIDENCE, MODEL, POINT = range(7)


class History(Stateful):
    STATE = ("_table", "_box", "gap")

    def __init__(self, settings: int, dimension: int) -> None:
        self._width, self._blank = SETTINGS + settings, [0.0] * dimension
        self._table = Buffer(self._width + POINT + dimension)
        self._box = np.array([[np.inf], [-np.inf]]).repeat(settings, axis=1)  # of dropped rows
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
        log_evidence: float,
        model: int,
        belief: Gaussian | None,
    ) -> None:
        point = belief.mean.tolist() if belief else []
        rest = (elapsed, log_evidence, model if belief else -1, *point, *self._blank[len(point) :])
        forecast = (
            expected.mean,
            expected.spread,
            1.0 if expected.sigma is None else expected.sigma,
        )
        if readings.single:
            self._table.extend([(*readings.rows[0], *forecast, *rest)])
        else:
            notes = np.hstack(np.broadcast_arrays(*forecast, *rest))
            notes[1:, ELAPSED] = math.nan
            self._table.extend(np.hstack([readings.rows, notes]))
        self.gap = elapsed

    def start_of(self, row: int) -> int:
        """The first row of the update that holds this one."""
        starts = self.starts
        return int(starts[max(int(np.searchsorted(starts, row, "right")) - 1, 0)])

    def updates(self, start: int) -> Iterator[tuple[Readings, float]]:
        """Those from this row on, each with the seconds before it."""
        starts = self.starts[self.starts >= start].tolist()
        for first, end in zip(starts, [*starts[1:], len(self)], strict=True):
            yield Readings(self.rows[first:end].copy()), float(self.notes[first, ELAPSED])

    def box_before(self, start: int) -> Array:
        """The lowest and the highest value of each setting, in all that came before this row."""
        settings = np.vstack([self._box, self.rows[:start, SETTINGS:]])
        low, high = np.delete(settings, 1, 0).min(axis=0), np.delete(settings, 0, 0).max(axis=0)
        return np.array([low, high])

    def drop(self, rows: int) -> None:
        self._box, self._table.table = self.box_before(rows), self._table.table[rows:]

    def follow(self, earlier: "History", start: int) -> None:
        """Takes over where `earlier` had been, before that row."""
        self._box = earlier.box_before(start)
