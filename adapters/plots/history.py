"""What a figure needs of a replay or a run, kept in bounded memory."""

from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from nextshot.adapters.journal.entries import Entry
from nextshot.algorithms import Estimator
from nextshot.algorithms.belief import summary
from nextshot.algorithms.belief.smoothing import Smoother
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import CHANNEL, SETTINGS, Row

Kept = TypeVar("Kept")
_MAX_ESTIMATES = 64
_MAX_POINTS = 2**15
_MAX_DRIFTING_POINTS = 512  # each costs a prediction
_MOST_RECENT_POINTS = 80  # under drift, as the belief of now says little of older ones


class Thinned(Generic[Kept]):
    """Every n-th item of a stream, where n doubles whenever there would be too many."""

    def __init__(self, limit: int) -> None:
        self.items: list[Kept] = []
        self.offered = 0
        self.stride = 1
        self._limit = limit

    def wants_next(self) -> bool:
        """Counts one more item; if the answer is yes, `keep` it."""
        self.offered += 1
        return (self.offered - 1) % self.stride == 0

    def keep(self, item: Kept) -> None:
        self.items.append(item)
        if len(self.items) > self._limit:
            self.items, self.stride = self.items[::2], self.stride * 2


class Point(NamedTuple):
    number: int
    rows: list[Row]  # one for each channel
    # Under drift the last belief says nothing of earlier readings, so each model's curve is kept.
    fits: dict[str, Array]


class History:
    """Watches a replay. A reset starts it afresh, as it does the belief.

    The estimates along the way take longer than the replay itself, and are kept only on request.
    """

    estimates: Thinned[Estimate]
    points: Thinned[Point]
    smoothers: dict[str, Smoother]  # of each model
    _count: int

    def __init__(self, config: StreamConfig, with_estimates: bool = True) -> None:
        self.drifts, self._with_estimates = config.drifts, with_estimates
        self._clear()

    @classmethod
    def recalled(cls, estimator: Estimator) -> Self:
        """For an estimator that nobody watched: the readings that it keeps to test its model on.

        They are all of them up to about two thousand, and then a selection. They are set against
        the present belief, so under drift only the newest are taken.
        """
        recalled = cls(estimator.config, with_estimates=False)
        recalled.drifts = False
        recalled._clear()
        if not estimator.count:
            return recalled
        recalled._smooth(estimator)
        kept = estimator.belief.segment.leader.history
        points = _whole_points(kept.rows, len(estimator.channels))
        if estimator.config.drifts:
            points = points[-_MOST_RECENT_POINTS:]
        recalled._keep(points)
        if len(points) * len(estimator.channels) < kept.count + estimator.belief.dropped:
            which = "the last" if estimator.config.drifts else "a selection of"
            recalled._part = f"{which} {len(points):,}"
        return recalled

    @property
    def label(self) -> str:
        """What a legend calls the points."""
        part = f"1 in {self.points.stride}" if self.points.stride > 1 else self._part
        return f"data ({part})" if part else "data"

    def add_earlier(self, entry: Entry, estimator: Estimator) -> None:
        """One that the estimator had taken in before it was watched.

        Under drift it cannot be drawn, as the belief of its time is gone.
        """
        if entry.command == "reset":
            self._clear()
        if entry.measurement and not self.drifts:
            self._keep(estimator.intake.points(entry.measurement, _MAX_POINTS))

    def __call__(self, entry: Entry, estimator: Estimator) -> None:
        if entry.command == "reset":
            self._clear()
        if entry.measurement is None or estimator.count == self._count:
            return
        self._count = estimator.count
        if self._with_estimates and self.estimates.wants_next():
            self.estimates.keep(estimator.interim_estimate())
        with np.errstate(all="ignore"):
            self._smooth(estimator)
            points = estimator.intake.points(entry.measurement, _MAX_POINTS)
            for rows in (each for each in points if self.points.wants_next()):
                fits = _fits(estimator, rows[0]) if self.drifts else {}
                self.points.keep(Point(self.points.offered, rows, fits))

    def _keep(self, points: list[list[Row]]) -> None:
        for rows in points:
            if self.points.wants_next():
                self.points.keep(Point(self.points.offered, rows, {}))

    def _smooth(self, estimator: Estimator) -> None:
        if not self.smoothers:
            self.smoothers = {x.name: Smoother(x, i) for i, x in enumerate(estimator.models)}
        for smoother in self.smoothers.values():
            smoother.see(estimator.belief)

    def _clear(self) -> None:
        self._part = ""
        self.estimates, self._count = Thinned[Estimate](_MAX_ESTIMATES), 0
        self.points = Thinned[Point](_MAX_DRIFTING_POINTS if self.drifts else _MAX_POINTS)
        self.smoothers = {}


def stacked(curves: dict[str, Curve]) -> Array:
    """(channels, 4, points): the mean, low and high, and the stream's sigma or else 1."""
    return np.array(
        [
            np.broadcast_arrays(*x[:3], 1.0 if x.noise_sd is None else x.noise_sd)
            for x in curves.values()
        ]
    )


def _whole_points(rows: Array, channels: int) -> list[list[Row]]:
    """Each run of rows that has every channel at the same settings. Pooling breaks up others."""
    runs = (rows[first : first + channels] for first in np.flatnonzero(rows[:, CHANNEL] == 0))
    return [
        list(map(tuple, run))
        for run in runs
        if run[:, CHANNEL].tolist() == list(range(channels))
        and (run[:, SETTINGS:] == run[0, SETTINGS:]).all()
    ]


def _fits(estimator: Estimator, row: Row) -> dict[str, Array]:
    fits = {}
    settings = dict(zip(estimator.config.settings, np.array(row[SETTINGS:])[:, None], strict=True))
    for rival in estimator.belief.segment.rivals:
        curves = summary.curves(rival.model, rival.sample(), settings)
        fits[rival.model.name] = stacked(curves)[:, :, 0]
    return fits
