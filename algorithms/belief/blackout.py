"""A time with no signal. The regime from before it learns nothing, and waits.

A line that has moved away looks the same as one that is gone. So a fresh regime, the seeker, takes
the readings and looks for a signal anywhere. It begins again whenever it has ruled out every place.
The blackout ends when either of the two predicts the readings better than a flat level does.
"""

import math
from collections.abc import Callable

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.flatness import Flat
from nextshot.algorithms.checks.history import SCORE
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import normal_nodes
from nextshot.algorithms.readings.rows import CHANNEL, Readings
from nextshot.algorithms.snapshots.state import Stateful

_DRAWS = 96
_AS_LIKELY = 2.0  # nats, within which the time of a change is taken to be unknown
_FEWEST_READINGS = 4
_SLIP = 10 * tuning.SLIP_SDS**2  # measurements of drift, if a tracker averages over ten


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

    def since_the_return(self) -> list[tuple[Readings, float]]:
        """The updates since the old signal came back, if it has. The first has the whole gap."""
        if not self._waiting.rows:
            return []
        start, nats = self._start_of(self._waiting, self.idle, tuning.RECENT_ROWS)
        if not nats > self._needed:
            return []
        (first, _), *rest = self._dark.updates(start)
        return [(first, max(self.idle - sum(elapsed for _, elapsed in rest), 0.0)), *rest]

    def successor(self) -> Regime:
        """The seeker, less any readings from before its signal came."""
        start, _ = self._start_of(self.seeker, 0.0, self.seeker.rows)
        if start <= len(self._dark) - self.seeker.rows:
            return self.seeker
        fresh = self._fresh()
        fresh.take_from(self._dark, start)
        return fresh

    def _start_of(self, regime: Regime, idle: float, within: int) -> tuple[int, float]:
        """The row, among so many last ones, from which its belief best beats a flat level."""
        first = self._dark.start_of(max(len(self._dark) - within, 0))
        recent, (points, weights) = self._dark.part(first), regime.sample(idle)
        model, dispersion = regime.rivals.leader.model, self._waiting.dispersion
        values = model.space.values(points[:, resample(weights, _DRAWS, 0.5), None])
        real = model.flat_log_likelihood(values, relaxed(recent.rows, dispersion), _DRAWS)
        gains = np.add.reduceat(real - self.flat.log_densities(recent.rows), recent.starts, axis=1)
        since = np.logaddexp.reduce(_since(gains / dispersion), axis=0) - math.log(_DRAWS)
        since = np.fmax(since, -np.inf)
        return first + int(recent.starts[since >= since.max() - _AS_LIKELY][-1]), since.max()

    @property
    def _needed(self) -> float:
        return tuning.ALARM + math.log(self.rows)

    def _seeker_lead(self) -> float:
        if not (count := self.seeker.rows):
            return 0.0
        evidence = _evidence_if_flat(self._waiting, self._dark.rows[-count:])
        return float(self.seeker.rivals.log_evidence - evidence) / self._waiting.dispersion


def onset(regime: Regime, suspect: int, needed: float) -> int | None:
    """The history's row at which the signal went, if it has, given that some last rows are odd."""
    history, model = regime.history, regime.rivals.leader.model
    if not model.responds:  # then there is no telling a lost signal from a jump
        return None
    starts, start = history.starts, max(len(history) - suspect, 0)
    scored = np.diff(history.notes[starts, SCORE], append=regime.score)
    for _ in range(2):  # the level depends on the start, and the start on the level
        flat = _flat(regime, history.rows[start:])
        since = _since(np.add.reduceat(flat.log_densities(history.rows), starts) - scored)
        start = int(starts[np.nan_to_num(since, nan=-np.inf).argmax()])
    rows = history.rows[start:]
    enough = len(rows) >= _FEWEST_READINGS * len(model.channels) and start < starts[-1]
    lead = (since.max() + flat.log_occam) / regime.dispersion
    if not (enough and lead > 0 and regime.would_accept(flat.residuals(rows).tally())):
        return None
    if start < starts[min(_FEWEST_READINGS, len(starts) - 1)] and regime.rows == len(history):
        never_seen = lead > needed and model.could_explain(Readings(rows, flat=True)).all()
        return 0 if never_seen and regime.ledger.revisits(history) else None
    # A shift of the background is no loss of signal. And a tracker soon forecasts a flat level
    # itself, by running off the range, so it is the belief from before that must have failed.
    contrast = flat.lack_of_contrast(rows, _expected_from(regime, start)) / regime.dispersion
    # Designs that follow a drift also keep the readings flat, so the forecasts must have lost too.
    both = contrast > tuning.ALARM and lead > needed - tuning.ALARM
    if not (both and lead + contrast > needed + tuning.ALARM):
        return None
    earliest = int(starts[since >= since.max() - _AS_LIKELY][0])
    return max(earliest, int(starts[1])) if regime.ledger.revisits(history, start) else None


def may_be_dark(regime: Regime, start: int, fresh: Regime) -> bool:
    """Whether a flat level does as well as a fresh regime, on rows that are too few to be sure."""
    rows = regime.history.rows[start:]
    if not regime.rivals.leader.model.responds or len(rows) > tuning.RECENT_ROWS // 4:
        return False
    return _evidence_if_flat(regime, rows) > fresh.rivals.log_evidence - _AS_LIKELY


def _evidence_if_flat(regime: Regime, rows: Array) -> float:
    flat = _flat(regime, rows)
    return float(flat.log_densities(rows).sum() + flat.log_occam)


def _expected_from(regime: Regime, start: int) -> Array:
    """The mean of each row from that one on, by the belief of that time, which may have slipped."""
    model, later = regime.rivals.leader.model, regime.history.part(start)
    point = regime.viewpoint_before(start).point
    still = Gaussian(point, np.zeros((len(point),) * 2))
    guide = regime.guide and regime.guide._replace(belief=still)
    sds = (guide.after(model, 1.0) if guide else model.drift.diffuse(still, 1.0)).sds
    nodes, seconds = normal_nodes(len(point), 16 + 4 * len(point)), later.ticks()[:, 0]
    seconds = seconds + _SLIP * seconds[-1] / len(later.starts)
    points = point[:, None, None] + (sds[:, None] * nodes.points)[:, :, None] * np.sqrt(seconds)
    shape = len(nodes.weights), len(later)
    means = model.predict(model.space.values(points), Readings(later.rows, flat=True), shape)
    return np.asarray(nodes.weights.dot(means))


def _flat(regime: Regime, rows: Array) -> Flat:
    model, history = regime.rivals.leader.model, regime.history
    if not model.prior_sigma:
        return Flat(model, rows, None, regime.dispersion)
    sigmas = np.full(len(model.channels), model.prior_sigma)
    for channel in range(len(sigmas)):
        if (own := (history.rows[:, CHANNEL] == channel) | (model.noise is None)).any():
            sigmas[channel] = np.median(history.forecast.sigma[own])
    return Flat(model, rows, sigmas, regime.dispersion)


def _since(gains: Array) -> Array:
    return gains[..., ::-1].cumsum(axis=-1)[..., ::-1]
