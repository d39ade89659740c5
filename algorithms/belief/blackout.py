"""A time with no signal. The regime from before it learns nothing, and waits.

A line that has moved away looks the same as one that is gone. So a fresh regime, the seeker, takes
the readings and looks for a signal anywhere. It begins again whenever it has ruled out every place.
The blackout ends when either of the two predicts the readings better than a flat level does.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.flatness import Flat
from nextshot.algorithms.checks.history import ELAPSED, SCORE
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import Stateful

_DRAWS = 96
_AS_LIKELY = 2.0  # nats, within which the time of a change is taken to be unknown
_FEWEST_READINGS = 4


class Blackout(Stateful):
    STATE = ("seeker", "idle", "rows", "_dark", "_patience")

    def __init__(self, waiting: Regime, fresh: Callable[[], Regime]) -> None:
        self._waiting, self._fresh, self.seeker = waiting, fresh, fresh()
        self.idle, self.rows = 0.0, 0  # the seconds and the rows since it began
        self._dark, self._patience = waiting.history.part(0, 0), tuning.RECENT_ROWS

    def take(self, readings: Readings, elapsed: float) -> None:
        self.idle, self.rows = self.idle + elapsed, self.rows + len(readings)
        self._dark.add(readings, Forecast(0.0, 0.0, None), elapsed, (0.0, 0.0), 0, None)
        self.seeker.take(readings, elapsed if self.seeker.rows else 0.0)
        if self.seeker.review_is_due:
            self.seeker.review()

    def tidy(self) -> None:
        """Between measurements."""
        weary = self.seeker.rows > self._patience
        if weary or self._seeker_lead() < -tuning.DECISIVE:
            self.seeker = self._fresh()
            self._patience = min(self._patience * (1 + weary), tuning.WHOLE_ROWS)
        spare = len(self._dark) - max(self.seeker.rows, tuning.RECENT_ROWS)
        if spare > tuning.GLANCE_EVERY:
            self._dark.take_first(self._dark.start_of(spare))

    @property
    def flat(self) -> Flat:
        return _flat(self._waiting, self._dark.rows)

    def found_elsewhere(self) -> bool:
        return self._seeker_lead() > self._needed

    def since_the_return(self) -> Iterator[tuple[Readings, float]]:
        """The updates since the old signal came back, if it has. The first has the whole gap."""
        waiting, dark = self._waiting, self._dark
        if not waiting.rows:
            return
        recent = dark.part(dark.start_of(max(len(dark) - tuning.RECENT_ROWS, 0)))
        model, (points, weights) = waiting.rivals.leader.model, waiting.sample(self.idle)
        values = model.space.values(points[:, resample(weights, _DRAWS, 0.5), None])
        readings = Readings(relaxed(recent.rows, waiting.dispersion), flat=True)
        mean = model.predict(values, readings, (_DRAWS, len(recent)))
        real = model.likelihood.log_density(mean, model.sigma(values, readings), readings)
        gains = model.outliers.mix(real, readings) - self.flat.log_densities(recent.rows)
        since = _since(np.add.reduceat(gains / waiting.dispersion, recent.starts, axis=1))
        since = np.logaddexp.reduce(since, axis=0) - math.log(_DRAWS)
        if since.max() > self._needed:
            start = int(recent.starts[since >= since.max() - _AS_LIKELY][-1])
            gap = self.idle - float(np.nansum(recent.notes[start + 1 :, ELAPSED]))
            for order, (each, elapsed) in enumerate(recent.updates(start)):
                yield each, elapsed if order else max(gap, 0.0)

    @property
    def _needed(self) -> float:
        return tuning.ALARM + math.log(self.rows)

    def _seeker_lead(self) -> float:
        if not (count := self.seeker.rows):
            return 0.0
        rows = self._dark.rows[-count:]
        flat = _flat(self._waiting, rows)
        evidence = flat.log_densities(rows).sum() + flat.log_occam
        return float(self.seeker.rivals.log_evidence - evidence) / self._waiting.dispersion


def onset(regime: Regime, suspect: int, needed: float) -> int | None:
    """The history's row at which the signal went, if it has, given that some last rows are odd."""
    history, model = regime.history, regime.rivals.leader.model
    starts, start = history.starts, max(len(history) - suspect, 0)
    scored = np.diff(history.notes[starts, SCORE], append=regime.score)
    for _ in range(2):  # the level depends on the start, and the start on the level
        flat = _flat(regime, history.rows[start:])
        since = _since(np.add.reduceat(flat.log_densities(history.rows), starts) - scored)
        start = int(starts[np.nan_to_num(since, nan=-np.inf).argmax()])
    rows = history.rows[start:]
    enough = len(rows) >= _FEWEST_READINGS * len(model.channels) and start < starts[-1]
    if not (enough and since.max() + flat.log_occam > needed * regime.dispersion):
        return None
    if not regime.would_accept(flat.residuals(rows).tally()):
        return None
    if start < starts[min(_FEWEST_READINGS, len(starts) - 1)] and regime.rows == len(history):
        never_seen = model.could_explain(Readings(rows, flat=True)).all()
        return 0 if never_seen and regime.ledger.revisits(history) else None
    # A shift of the background is no loss of signal, and a sweep may simply have left its line.
    view, readings = regime.viewpoint(), Readings(rows, flat=True)
    before = model.space.values(history.path(view.model, view.point)[0][:, start])
    contrast = flat.lack_of_contrast(rows, model.predict(before, readings, (len(rows),)))
    if not (contrast > tuning.ALARM * regime.dispersion and regime.ledger.revisits(history, start)):
        return None
    return max(int(starts[since >= since.max() - _AS_LIKELY][0]), int(starts[1]))


def _flat(regime: Regime, rows: Array) -> Flat:
    model, sigma = regime.rivals.leader.model, None
    if model.sigma_name:
        known = len(regime.history)
        sigma = float(np.median(regime.history.forecast.sigma) if known else model.prior_sigma)
    return Flat(model, rows, sigma, regime.dispersion)


def _since(gains: Array) -> Array:
    return gains[..., ::-1].cumsum(axis=-1)[..., ::-1]
