"""A stretch of a stream between change points: the rivals, and the checks on their forecasts."""

import math
from collections.abc import Sequence

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import Audit
from nextshot.algorithms.audit.bins import Viewpoint
from nextshot.algorithms.audit.jumps import Leap, scan
from nextshot.algorithms.audit.ledger import Ledger
from nextshot.algorithms.audit.survey import Survey
from nextshot.algorithms.audit.terms import Columns
from nextshot.algorithms.belief.guide import Guide
from nextshot.algorithms.belief.rivals import Rivals
from nextshot.algorithms.checks.change_points import Alarm, Shift, shift
from nextshot.algorithms.checks.history import ELAPSED, SCORE, History
from nextshot.algorithms.checks.residuals import Residuals, Tally
from nextshot.algorithms.engines.base import Engine, Posterior
from nextshot.algorithms.engines.gaussian_filter import GaussianFilter
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, Sample, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import audit_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import Stateful

_LUMP = 0.1  # of the prior's sd


class Regime(Stateful):
    STATE = (
        *("rivals", "alarms", "history", "rows", "dispersion", "older", "outliers"),
        *("ledger", "guide", "survey", "_lead", "_next_review", "_next_survey", "_relaxed_to"),
    )

    def __init__(self, models: Sequence[Model], seed: tuple[int, ...]) -> None:
        self.rivals, self.alarms = Rivals(models, seed), [Alarm(model) for model in models]
        widest = max(model.space.dimension for model in models)
        self.history, self.rows = History(len(models[0].setting_names), widest), 0
        self.ledger = Ledger(models[0], self.history.part(0))
        self.columns = [Columns(model) for model in models]
        self.guide: Guide | None = None
        self.survey: Survey | None = None
        self._lead = 0.0  # nats, of the forecasts that were made over those of the engines
        self._filters: dict[int, GaussianFilter] = {}
        # The stream's one noise scale: it sets the outliers' floor, the alarms and the widening.
        self.dispersion = self._relaxed_to = 1.0
        self.older, self.outliers = Tally(), 0  # of the rows that have left the history
        self._next_review = self._next_survey = 32

    @property
    def alarm(self) -> Alarm:
        return self.alarms[self.rivals.best]

    @property
    def review_is_due(self) -> bool:
        return self.rows >= self._next_review

    @property
    def score(self) -> float:
        """The log probability that the forecasts gave to the readings."""
        return self.rivals.log_evidence + self._lead

    @score.setter
    def score(self, score: float) -> None:
        self._lead = score - self.rivals.log_evidence

    @property
    def filter(self) -> GaussianFilter:
        """The guide's."""
        if (best := self.rivals.best) not in self._filters:
            engine = self.rivals.leader
            self._filters[best] = GaussianFilter(engine.model, engine.rng, alone=True)
        return self._filters[best]

    def take(self, readings: Readings, elapsed: float) -> None:
        rivals, dispersion, guide = self.rivals, self.dispersion, self.guide
        if dispersion > 1:
            readings = Readings(relaxed(readings.rows, dispersion))
        scores = rivals.log_evidence, rivals.log_evidence + self._lead
        for index, (engine, alarm) in enumerate(zip(rivals.engines, self.alarms, strict=True)):
            behind = engine.is_behind  # a stopgap's forecasts are no test of anything
            belief = None if behind or index != rivals.best else engine.gaussian or _lump(engine)
            expected = engine.update(readings, elapsed)
            if index == rivals.best:
                if guide:
                    self.guide, step = guide.step(self.filter, readings, elapsed, self.rows)
                    belief, expected, behind = guide.belief, step.forecast, False
                self.history.add(readings, expected, elapsed, scores, index, belief)
            if behind:
                alarm.reset()
                continue
            was, run = max(alarm.levels), max(alarm.runs)
            # While an alarm lasts, it calls for a solve each time that its length doubles.
            if alarm.see(readings, expected, dispersion) >= tuning.ALARM and (
                was < tuning.ALARM or max(alarm.runs).bit_length() > run.bit_length()
            ):
                engine.doubt()
        self.rows += len(readings.rows)
        leader = rivals.best
        rivals.weigh(guide.model if guide else None)
        if rivals.best != leader:
            self.ledger.leaps = self.ledger.leaps[:0]
        if guide:
            self.score = scores[1] + step.log_evidence

    def take_from(self, history: History, start: int) -> None:
        """The updates of another's history from that row on, as its first."""
        for readings, elapsed in history.updates(start):
            self.take(readings, elapsed if self.rows else 0.0)

    def gaussian(self, elapsed: float = 0.0) -> Gaussian | None:
        """The leading belief once so many seconds have passed, if it is one Gaussian."""
        engine = self.rivals.leader
        if self.guide:
            return self.guide.after(engine.model, elapsed)
        return (belief := engine.gaussian) and engine.model.drift.diffuse(belief, elapsed)

    def sample(self, elapsed: float = 0.0) -> Sample:
        """A coarse one, of the leading belief."""
        if belief := self.gaussian(elapsed):
            nodes = audit_nodes(len(belief.mean))
            return Sample(belief.place(nodes.points), nodes.weights)
        return self.rivals.leader.sample(coarse=True)

    def viewpoint(self, best: int | None = None, posterior: Posterior | None = None) -> Viewpoint:
        """Of the leading model as it stands, or of one whose posterior is at hand."""
        best = self.rivals.best if best is None else best
        engine = self.rivals.engines[best]
        belief = self.guide.belief if self.guide else None if posterior else engine.gaussian
        if belief is None:
            sample = posterior.sample if posterior else engine.sample(coarse=True)
            belief = Gaussian.fit(*sample)
            if not (posterior and posterior.tracking):  # the mean may fit nothing
                draws = sample.points[:, resample(sample.weights, 64, 0.5)]
                belief = belief._replace(mean=draws[:, belief.squared_distance(draws).argmin()])
        return Viewpoint(self.columns[best], best, *belief, bool(self.guide), self.dispersion)

    def viewpoint_before(self, row: int) -> Viewpoint:
        """From where the belief was, before that row of the history."""
        view = self.viewpoint()
        return view._replace(point=self.history.path(view.model, view.point)[0][:, row])

    def audit(self, view: Viewpoint, until: int | None = None) -> Audit | None:
        """Of the readings before that row of the history; None if they are too few."""
        history = self.history if until is None else self.history.part(0, until)
        leaps = self._leaps(view)
        leaps = leaps[leaps[:, 0] < len(self.ledger.whole) + len(history)]
        try:
            return Audit(view, self.ledger, history, leaps) if len(history) else None
        except np.linalg.LinAlgError:
            return None

    def leap(self, view: Viewpoint, suspect: Shift) -> Leap | None:
        """The likeliest recent jump: in the suspect, or in anything that has jumped or drifts."""
        history, leaps, model = self.history, self._leaps(view), view.columns.model
        if not (len(history) and self.ledger.revisits(history)):
            return None
        coordinates = {*leaps[:, 1].astype(int).tolist(), *model.drift.drifting}
        coordinates |= {suspect.coordinate} if suspect.nats >= tuning.SUSPICION else set()
        age = min(self.rows, self.ledger.capacity) * len(history.starts) / len(history)
        found = [
            scan(view, history, self.score, each, leaps[leaps[:, 1] == each, 2], age)
            for each in sorted(coordinates - set(model.noise_coordinates))
        ]
        return max(filter(None, found), key=lambda each: each.log_odds, default=None)

    def _leaps(self, view: Viewpoint) -> Array:
        """Those in the ledger are the leader's."""
        return self.ledger.leaps if view.model == self.rivals.best else self.ledger.leaps[:0]

    def hand_to(self, guide: Guide, start: int, before: Array) -> None:
        """The history from that row on is the guide's. A steady model was at `before` till then."""
        model = self.rivals.leader.model
        if not (self.guide or model.drift):
            self.ledger.whole.pin(model, guide.model, before, len(self.ledger.whole))
            self.history.pin(model, guide.model, before, start)
        self.guide, self.older = guide, Tally()

    def forget_from(self, start: int) -> None:
        """The engines have had the history from that row on, so a guide goes on without it."""
        view, ledger = self.viewpoint(), self.ledger
        path, known = self.history.path(view.model, view.point)
        self.score, self.rows = (
            self.history.notes[start, SCORE],
            self.rows - len(self.history) + start,
        )
        self.history = self.history.part(0, start)
        ledger.leaps = ledger.leaps[ledger.leaps[:, 0] < len(ledger.whole) + start]
        for alarm in self.alarms:
            alarm.reset()
        if known[: start + 1].any() and (audit := self.audit(view._replace(point=path[:, start]))):
            self.hand_to(Guide.of(audit), start, path[:, start])

    def residuals(self, best: int, sample: Sample | None = None) -> Residuals:
        engine, history = self.rivals.engines[best], self.history
        if self.guide or (engine.model.drift and np.nansum(history.notes[1:, ELAPSED])):
            return Residuals.of_forecasts(engine.model, history, self.dispersion)
        sample = sample or engine.sample(coarse=True)
        return Residuals.of_draws(engine.model, sample, history.rows, self.dispersion)

    def would_accept(self, tally: Tally) -> bool:
        """Whether another account of the newest readings fits as well as the stream has."""
        expected_junk = 0.1 + self.rivals.leader.model.outliers.share
        return tally.junk_share <= expected_junk and tally.dispersion(0.01) <= 1.5 * self.dispersion

    def shift(self, best: int) -> Shift:
        return shift(self.rivals.engines[best].model, best, self.history, self.dispersion)

    def keep_survey(self) -> None:
        if self.rows >= self._next_survey:
            self._next_survey = self.rows + min(self.rows // 2, tuning.RECENT_ROWS)
            self.survey, has_terms = None, self.columns[self.rivals.best].terms
            if has_terms and self.gaussian() and self.ledger.revisits(self.history):
                rows = self.ledger.with_(self.history)
                self.survey = Survey.of(self.viewpoint(), rows, self.rows)

    def review(self) -> None:
        """Brings `dispersion` up to date, and lets the oldest readings go."""
        leader, found = self.rivals.leader, self.residuals(self.rivals.best)
        self.dispersion = self.older.plus(found.tally()).dispersion()
        if not 0.5 < self.dispersion / self._relaxed_to < 2:
            # What counts as an outlier has changed, also among the readings that are held.
            self._relaxed_to = self.dispersion
            for engine in self.rivals.engines:
                engine.doubt(self.dispersion)
        self._next_review = self.rows + min(32 + self.rows // 2, tuning.RECENT_ROWS)
        starts = self.history.starts
        # A stopgap is no judge of the readings, so they wait for a belief that is.
        stopgap = leader.is_behind and not self.guide
        kept = leader.model.stream.window * stopgap + tuning.RECENT_ROWS
        spare = min(len(self.history) - kept, starts[-min(2, len(starts))])
        if leaving := self.history.start_of(spare):
            gone = found.tally(slice(leaving))
            self.older = self.older.plus(gone, fade=math.exp(-leaving / tuning.FADING_ROWS))
            self.outliers += round(gone.junk)
            sound = bool(self.gaussian()) and not stopgap
            self.ledger.take(self.history.take_first(leaving), self.viewpoint(), sound)


def _lump(engine: Engine) -> Gaussian | None:
    """Of particles under drift, once they are close enough together to linearise about."""
    if not (drifting := engine.model.drift.drifting):
        return None
    points, weights = engine.sample(coarse=True)
    fitted = Gaussian.fit(points, weights)
    offsets = ((points - fitted.mean[:, None]) / fitted.sds[:, None])[drifting]
    kurtosis = np.square(np.square(offsets)).dot(weights)
    narrow = (fitted.sds[drifting] < _LUMP) & (kurtosis > 2.2) & (kurtosis < 5)
    return fitted if narrow.all() else None
