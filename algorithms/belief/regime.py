"""A stretch of a stream between change points: the rivals, and the checks on their forecasts."""

import math
from collections.abc import Sequence

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.rivals import Rivals
from nextshot.algorithms.checks.change_points import Alarm, Suspect, shift
from nextshot.algorithms.checks.history import ELAPSED, History
from nextshot.algorithms.checks.residuals import Residuals, Tally
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Sample
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import Stateful


class Regime(Stateful):
    STATE = (
        *("rivals", "alarms", "history", "rows", "dispersion", "older", "outliers"),
        *("_next_review", "_relaxed_to"),
    )

    def __init__(self, models: Sequence[Model], seed: tuple[int, ...]) -> None:
        self.rivals, self.alarms = Rivals(models, seed), [Alarm(model) for model in models]
        widest = max(model.space.dimension for model in models)
        self.history, self.rows = History(len(models[0].setting_names), widest), 0
        # The stream's one noise scale: it sets the outliers' floor, the alarms and the widening.
        self.dispersion = self._relaxed_to = 1.0
        self.older, self.outliers = Tally(), 0  # of the rows that have left the history
        self._next_review = 32

    @property
    def alarm(self) -> Alarm:
        return self.alarms[self.rivals.best]

    @property
    def review_is_due(self) -> bool:
        return self.rows >= self._next_review

    def take(self, readings: Readings, elapsed: float) -> None:
        rivals, dispersion = self.rivals, self.dispersion
        if dispersion > 1:
            readings = Readings(relaxed(readings.rows, dispersion))
        for index, (engine, alarm) in enumerate(zip(rivals.engines, self.alarms, strict=True)):
            behind = engine.is_behind  # a stopgap's forecasts are no test of anything
            belief, expected = None if behind else engine.gaussian, engine.update(readings, elapsed)
            if index == rivals.best:
                self.history.add(readings, expected, elapsed, rivals.log_evidence, index, belief)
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
        rivals.weigh()

    def residuals(self, best: int, sample: Sample | None = None) -> Residuals:
        engine, history = self.rivals.engines[best], self.history
        if engine.model.drift and np.nansum(history.notes[1:, ELAPSED]):
            return Residuals.of_forecasts(engine.model, history, self.dispersion)
        sample = sample or engine.sample(coarse=True)
        return Residuals.of_draws(engine.model, sample, history.rows, self.dispersion)

    def shift(self, best: int) -> Suspect:
        return shift(self.rivals.engines[best].model, best, self.history, self.dispersion)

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
        kept = leader.model.stream.window * leader.is_behind + tuning.RECENT_ROWS
        spare = min(len(self.history) - kept, starts[-min(2, len(starts))])
        if leaving := self.history.start_of(spare):
            gone = found.tally(slice(leaving))
            self.older = self.older.plus(gone, fade=math.exp(-leaving / tuning.FADING_ROWS))
            self.outliers += round(gone.junk)
            self.history.drop(leaving)
