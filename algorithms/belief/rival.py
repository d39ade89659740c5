"""One model of a stream: its posterior as written, and the doubt of it.

The engine takes in every reading as the config says. Now and then a *review* weighs the hypotheses
on the history, and its `Assessment` stands until the next. While that says that something moves,
the engine's posterior is out of date, and a Gaussian filter follows the leading hypothesis instead.
It starts anew from each review, so its errors cannot add up.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.doubt import motion, pooling
from nextshot.algorithms.doubt.alarm import Alarm
from nextshot.algorithms.doubt.assessment import Assessment, assess
from nextshot.algorithms.doubt.changes import Proposal, Scan
from nextshot.algorithms.doubt.departures import (
    CHANGES,
    MOTIONS,
    Departure,
    Step,
    Walk,
    before,
    identity,
    is_dark,
    onset,
)
from nextshot.algorithms.doubt.fitting import Fit, climb, judged
from nextshot.algorithms.doubt.history import COUNTED, SCORE, TRACK, History
from nextshot.algorithms.doubt.linearisation import Expansion, Linearisation
from nextshot.algorithms.doubt.search import Mixture, Start
from nextshot.algorithms.engines.ars import ars_engine
from nextshot.algorithms.engines.auto import AutoEngine
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.gaussian_filter import GaussianFilter
from nextshot.algorithms.engines.population import PopulationEngine
from nextshot.algorithms.engines.rejection import RejectionEngine
from nextshot.algorithms.errors import under_key
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, Sample, mean_and_sd, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import audit_nodes
from nextshot.algorithms.readings.rows import Readings, repeated
from nextshot.algorithms.snapshots.state import Stateful

_ENGINES: dict[str, Callable[[Model, tuple[int, ...]], Engine]] = {
    "auto": AutoEngine,
    "rejection": RejectionEngine,
    "population": PopulationEngine,
    "ars": ars_engine,
}
_SPARE_ROWS = 4  # beyond one for each unknown, without which no misfit can show
_RECENT = 0.1
_DRAWS = 32  # among which a typical point is chosen
_JUDGING_ROWS = 64  # by which it is chosen


class Weighing(NamedTuple):
    """The hypotheses as they stand now."""

    assessment: Assessment
    fit: Fit  # of the leading one
    proposals: list[Proposal]


class Rival(Stateful):
    """`followed` is the Gaussian filter's belief, while there is one."""

    STATE = (
        *("engine", "history", "alarm", "assessment", "followed"),
        *("_levels", "relaxed_to", "reviewed_evidence"),
    )

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        self.model = model
        with under_key(f"models.{model.name}"):
            self.engine = _ENGINES[model.stream.engine](model, seed)
        self.history = History(model)
        self.alarm = Alarm(model)
        self.assessment: Assessment | None = None
        self.followed: Gaussian | None = None
        self.reviewed_evidence = 0.0  # the engine's, at the last review
        self._levels: Array | None = None  # what each channel reads, while there is no signal
        self._recent: tuple[Assessment, int, Assessment] | None = None
        self.relaxed_to = 1.0  # the dispersion at which the engine tells junk from readings

    @property
    def departures(self) -> list[Departure]:
        """Of the hypothesis that led at the last review."""
        return self.assessment.departures if self.assessment else []

    @property
    def dispersion(self) -> float:
        return self.assessment.dispersion if self.assessment else 1.0

    @property
    def levels(self) -> Array | None:
        return self._levels

    def gaussian(self, elapsed: float = 0.0) -> Gaussian | None:
        """The belief once so many seconds have passed, if it is one Gaussian."""
        if self.followed:
            return self._diffused(self.followed, elapsed)
        belief = self.engine.gaussian
        return belief and self.model.drift.diffuse(belief, elapsed)

    def sample(self) -> Sample:
        """A coarse one, of the belief that makes the forecasts."""
        if belief := self.gaussian():
            nodes = audit_nodes(len(belief.mean))
            return Sample(belief.place(nodes.points), nodes.weights)
        return self.engine.sample(coarse=True)

    def take(self, readings: Readings, elapsed: float) -> None:
        """The rows of one update, or a further piece of them with no time elapsed."""
        engine = self.engine
        dispersion = self.dispersion
        is_guessing = engine.is_behind and not self.followed
        forecaster = None if is_guessing else self.gaussian(elapsed)

        before = engine.log_evidence
        lenient = (
            Readings(relaxed(readings.rows, self.relaxed_to)) if self.relaxed_to > 1 else readings
        )
        expected = engine.update(lenient, elapsed)
        score = engine.log_evidence - before
        if self.followed:
            assert forecaster
            expected, score = self._follow(forecaster, readings)

        # A trace pins a drifting unknown down far better than its forecast did.
        if len(readings.rows) > len(self.model.channels) and not engine.is_behind:
            forecaster = self.gaussian()
        self.history.add(readings, score, forecaster and self._track_of(forecaster))
        if not is_guessing:
            was_calm = self.alarm.level < tuning.ALARM
            self.alarm.see(readings, expected, dispersion)
            if was_calm and self.alarm.level >= tuning.ALARM and not self.followed:
                engine.doubt()  # It may have dropped the right mode too early.

    def weigh(self, sample: Sample | None = None, may_add: bool = True) -> Weighing | None:
        """The hypotheses now, given the engine's draws. It changes nothing. None if too few rows."""
        history = self.history
        if len(history) < self.model.space.dimension + _SPARE_ROWS:
            return None
        engine = self.typical(sample)
        may_move = not motion.is_one_sweep(history)
        point = self.followed.mean if self.followed else engine.mean
        starts = self._starts(history, self.departures, engine.mean, point)
        proposals = []
        if may_move:
            is_uneasy = (
                bool(sample)
                or self.alarm.peak >= tuning.SUSPICION
                or self.rows_since_change < tuning.STEP_ROWS
            )
            carried = (
                starts[-1]
                if self.followed
                else Start(self.departures, self._on_track(history, point))
            )
            scan = Scan(history, *carried, self.dispersion)
            proposals = scan.proposals(self.followed, with_steps=is_uneasy)
        starts += [Start(each.departures, each.expansion) for each in proposals]
        mixture = Mixture(history, may_move, may_add)
        mixture.search(starts, self._all_counted(starts[0]) if may_add else None)
        if not mixture.hypotheses:
            return None
        return Weighing(assess(mixture, engine), mixture.leading_fit, proposals)

    def recent_assessment(self) -> Assessment | None:
        """One that is at most about a tenth of the rows behind, and so is seldom worked out."""
        reviewed = self.assessment
        if not reviewed:
            return None
        rows = self.milestone(_RECENT)
        if rows == reviewed.rows:
            return reviewed
        if not (self._recent and self._recent[0] is reviewed and self._recent[1] == rows):
            history, point = self._as_of(rows)
            mixture = Mixture(history, not motion.is_one_sweep(history))
            mixture.search(self._starts(history, self.departures, point, point))
            found = reviewed
            if mixture.hypotheses:
                found = assess(mixture, reviewed.belief._replace(mean=point))
            self._recent = reviewed, rows, found
        return self._recent[2]

    def milestone(self, share: float) -> int:
        """The history's rows at the last review, or when they had last grown by this share of that.

        What is worked out from just those rows can be kept, and is the same whenever it is asked.
        """
        reviewed = self.assessment.rows if self.assessment else 0
        stride = max(round(share * reviewed), 1)
        return len(self.history) - (len(self.history) - reviewed) % stride

    def log_evidence_before(self, update: int) -> float:
        """Of the readings before that update, under all hypotheses, as in `Assessment`."""
        if not self.history.first_row_of(update):
            return self.history.log_offset
        weights = (each.log_weight for each in self._mixture_before(update).hypotheses)
        return float(np.logaddexp.reduce([-math.inf, *weights]))

    def leading_fit(self, until: float | None = None) -> Fit | None:
        """Of the hypothesis that forecasts would follow, given all readings or those before."""
        if not len(self.history):
            return None
        if until is None and (weighing := self.weigh()) and weighing.assessment.is_followed:
            return weighing.fit
        history = (
            self.history if until is None else self.history.first(self.history.first_row_of(until))
        )
        departures = before(self.departures, history.updates) if until and self.followed else []
        point = history.track(self.typical().mean)[0][:, -1] if until else self.typical().mean
        start = self._starts(history, departures, point, point)[-1 if departures else 0]
        try:
            return climb(history, start.expansion, start.departures)
        except np.linalg.LinAlgError:
            return None

    def start_from(self, departures: list[Departure], belief: Gaussian | None) -> None:
        """Has the next review start from a hypothesis that was being followed elsewhere."""
        self.followed = belief or self.typical()
        self.assessment = Assessment(
            0, departures, self.followed, 1.0, True, [], 0.0, 0.0, [], 1.0, 1.0, 0, 0
        )

    def _mixture_before(self, update: int) -> Mixture:
        earlier = self.history.first(self.history.first_row_of(update))
        point = earlier.track(self.typical().mean)[0][:, -1]
        mixture = Mixture(earlier, not motion.is_one_sweep(earlier))
        mixture.search(self._starts(earlier, before(self.departures, update), point, point))
        return mixture

    def review(self, may_add: bool = True) -> Weighing | None:
        """Weighs the hypotheses, and goes on with the leading one."""
        history = self.history
        is_full = len(history) >= pooling.capacity(history)
        weighing = self.weigh(may_add=may_add)
        self.alarm.peak = 0.0
        self.reviewed_evidence = self.engine.log_evidence
        if not weighing:
            if is_full:
                history.table = history.table[len(history) // 2 :]
            return None
        assessment, fit, proposals = weighing
        expansion = fit.problem.expansion
        history.notes[:, COUNTED] = expansion.counted
        self.followed = assessment.belief if assessment.is_followed else None
        self._levels = None
        departures = fit.departures
        if self.followed:
            history.set_track(expansion.points, expansion.sds)
            self._adopt_changes(fit, proposals)
        if is_full:
            departures = pooling.pool(history, fit)
            kept = history.notes[:, COUNTED] > 0
            dark = (
                Fit(
                    history, self._on_track(history, assessment.belief.mean), departures
                ).problem.is_dark
                if assessment.dark
                else kept & False
            )
            assessment = assessment._replace(
                rows=len(history), junk=int((~kept).sum()), dark=int((dark & kept).sum())
            )
        if not self.followed:
            departures = [each for each in departures if not isinstance(each, MOTIONS)]
            if not 0.5 < assessment.dispersion / self.relaxed_to < 2:
                # What counts as junk has changed, so the engine searches all its rows again.
                self.relaxed_to = assessment.dispersion
                self.engine.doubt(assessment.dispersion)
                self.reviewed_evidence = self.engine.log_evidence
        self.assessment = assessment._replace(departures=departures)
        return weighing

    @property
    def last_change(self) -> int | None:
        """The update before which the leading hypothesis has its latest change, if any."""
        return max((onset(x) for x in self.departures if isinstance(x, CHANGES)), default=None)

    @property
    def rows_since_change(self) -> float:
        update = self.last_change
        return math.inf if update is None else len(self.history) - self.history.first_row_of(update)

    def fit_as_of(self, rows: int, departures: list[Departure]) -> Fit:
        """Some departures, in the linear problem of so many rows and of the belief after them."""
        history, point = self._as_of(rows)
        return Fit(history, self._carried(history, self.departures, point).expansion, departures)

    def _as_of(self, rows: int) -> tuple[History, Array]:
        """The history up to a milestone, and a point of the belief then."""
        assert self.assessment
        history = self.history.first(rows)
        if rows > self.assessment.rows and history.is_tracked[-1]:
            return history, history.notes[-1, TRACK : TRACK + self.model.space.dimension]
        return history, self.assessment.belief.mean

    def _adopt_changes(self, fit: Fit, proposals: list[Proposal]) -> None:
        """The readings since a new change are no longer a surprise."""
        history = self.history
        leading = identity(fit.departures)
        for each in proposals:
            if identity(each.departures[-1:]) <= leading:
                history.notes[each.row :, SCORE] = each.scores
                if not identity(each.departures[-1:]) <= identity(self.departures):
                    self.alarm.level = 0.0
        if is_dark(fit.departures):
            problem = fit.problem
            self._levels = np.zeros(len(self.model.channels))
            known = problem.is_dark & np.isfinite(problem.mean)
            self._levels[problem.readings.channel[known].astype(int)] = problem.mean[known]

    def _follow(self, belief: Gaussian, readings: Readings) -> tuple[Forecast, float]:
        """Takes the readings into the Gaussian filter. Returns their forecast and its score."""
        assert self.assessment
        model = self.model
        if self._levels is not None:
            self.followed = belief
            level = self._levels[np.asarray(readings.channel, int)]
            sigma = model.sigma(model.space.values(belief.mean), readings, level)
            real = model.likelihood.log_density(level, sigma, readings)
            lenient = Readings(relaxed(readings.rows, self.dispersion))
            return Forecast(level, 0 * level, sigma), float(
                np.sum(model.outliers.mix(real, lenient))
            )
        variance = self.assessment.scale**2
        if model.sigma_index is not None:
            variance = max(variance, 1.0)
        if variance != 1:
            readings = Readings(repeated(relaxed(readings.rows, max(variance, 1.0)), 1 / variance))
        step = self._filter.step(belief, readings, self.history.count)
        self.followed = step.belief._replace(mean=model.space.inside(step.belief.mean))
        return step.forecast, step.log_evidence * variance

    @cached_property
    def _filter(self) -> GaussianFilter:
        return GaussianFilter(self.model, self.engine.rng, alone=True)

    def _diffused(self, belief: Gaussian, elapsed: float) -> Gaussian:
        """By the declared drift and by the leading hypothesis's walks."""
        belief = self.model.drift.diffuse(belief, elapsed)
        walks = [each for each in self.departures if isinstance(each, Walk)]
        if not walks:
            return belief
        duration = elapsed if self.history.is_timed else 1.0
        sds = np.zeros(len(belief.mean))
        for walk in walks:
            slope = self.model.space.axes[walk.coordinate].scaled_slope(
                belief.mean[walk.coordinate]
            )
            sds[walk.coordinate] = min(walk.size * math.sqrt(duration) / slope, 1.0)
        return belief.blurred(sds)

    def _track_of(self, belief: Gaussian) -> list[float]:
        sds = [0.0] * len(belief.mean)
        moving = (
            motion.walking(self.model, self.departures)
            if self.followed
            else self.model.drift.drifting
        )
        for index in moving:
            sds[index] = math.hypot(*belief.factor[index].tolist())
        return [*belief.mean.tolist(), *sds]

    def typical(self, sample: Sample | None = None) -> Gaussian:
        """A point of the posterior as written that fits well, with that posterior's sds."""
        if not sample and (belief := self.engine.gaussian):
            return belief
        model = self.model
        points, weights = sample or self.engine.sample(coarse=True)
        mean, sds = mean_and_sd(model.space.gathered(points, weights), weights)
        draws = np.column_stack([mean, points[:, resample(weights, _DRAWS, 0.5)]])
        rows = self.history.rows
        rows = rows[-_JUDGING_ROWS:] if model.drift else rows[:: max(len(rows) // _JUDGING_ROWS, 1)]
        values = model.space.values(draws[:, :, None])
        fits = model.flat_log_likelihood(
            values, relaxed(rows, self.relaxed_to), draws.shape[1]
        ).sum(axis=1)
        # The mean is the better point if it is near the peak, as it is when there is only one.
        fits[0] += len(mean)
        return Gaussian(draws[:, fits.argmax()], np.diag(sds))

    def _starts(
        self, history: History, departures: list[Departure], written: Array, point: Array
    ) -> list[Start]:
        """The model as written at the engine's point, and then these departures at `point`."""
        is_of_use = not (self.followed and (self.model.drift or history.dark or history.forgotten))
        plain = self._carried(history, [], written if is_of_use else point).expansion
        everything = plain._replace(counted=np.ones(len(history), dtype=bool), scale=1.0)
        problem = Linearisation(history, everything, [])
        counted = judged(
            problem, problem.padded(problem.errors / np.sqrt(1 + problem.spreads)), 1.0
        )
        starts = [Start([], everything._replace(counted=counted))]
        if departures or self.followed:
            starts.append(self._carried(history, departures, point))
        return starts

    def _carried(self, history: History, departures: list[Departure], point: Array) -> Start:
        """At the track for each unknown that moves, and at `point` for the others."""
        moving = {x.coordinate for x in departures if isinstance(x, Walk | Step)}
        if history.is_timed:
            moving.update(self.model.drift.drifting)
        expansion = self._on_track(history, point)
        if not moving:
            still = point[:, None]
            return Start(departures, expansion._replace(points=still, sds=0 * still))
        on_track = np.isin(range(len(point)), list(moving))[:, None]
        points = np.where(on_track, expansion.points, point[:, None])
        return Start(departures, expansion._replace(points=points, sds=expansion.sds * on_track))

    def _on_track(self, history: History, point: Array) -> Expansion:
        """At the belief before each reading. Those that came since the last review all count."""
        model = self.model
        points, sds, staleness = history.track(point)
        if staleness.any():
            for index, process in model.drift.processes.items():
                drifted = process.increments(staleness, model.drift.rate(index, point))
                sds[index] = np.sqrt(np.square(sds[index]) + drifted)
        counted = (history.notes[:, COUNTED] > 0) & model.could_explain(
            Readings(history.rows, flat=True)
        )
        scale = self.assessment.scale if self.assessment else 1.0
        return Expansion(points, sds, scale, counted)

    def _all_counted(self, written: Start) -> Start | None:
        """The model as written with no junk, as a misfit may have been taken for that."""
        possible = self.model.could_explain(Readings(self.history.rows, flat=True))
        if (written.expansion.counted | ~possible).all():
            return None
        return Start([], written.expansion._replace(counted=possible))
