"""A stream's whole belief, and its answer to surprise, which has three causes.

- An outlier: the likelihood's floor sets it aside, and the alarm dies down by itself.
- A mode dropped too early: the alarm has that model's window solved again.
- A change point: if the leading model's alarm lasts, a fresh regime is fitted to the readings since
  it began. That takes over if it fits them, and predicts them decisively better than the old one.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.change_points import Suspect
from nextshot.algorithms.checks.history import EVIDENCE
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.budget import Budget
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import SETTINGS, Readings
from nextshot.algorithms.snapshots.state import State, Stateful

MOST_ROWS = 256  # in one update; a longer trace is taken in pieces
_SPARE_ROWS = 5  # more than the unknowns, so that a fresh regime cannot fit anything at all
_ROW_WORK = 2e-4  # nominal seconds


class Supervisor(Stateful):
    STATE = ("regime", "restarts", "last_stretch", "log_past", "age", "_next_inquiry", "_budget")

    def __init__(self, models: Sequence[Model], seed: int) -> None:
        self._models, self._seed = models, seed
        self.regime, self.restarts = Regime(models, (seed, 0)), 0
        self.last_stretch = 0  # rows between the last two restarts
        self.log_past = 0.0  # the evidence of the readings before the last restart
        self.age = 0.0  # seconds since the first measurement
        self._next_inquiry, self._budget = 0, Budget()

    def load(self, state: State) -> None:
        self.regime = Regime(self._models, (self._seed, state["restarts"]))
        super().load(state)

    def update(self, readings: Readings, elapsed: float) -> None:
        self.age += elapsed
        for piece in readings.split(MOST_ROWS):
            regime = self.regime
            regime.take(piece, elapsed)
            self._budget.earn(len(piece.rows))
            elapsed, alarm = 0.0, regime.alarm
            alarmed = max(alarm.levels) >= tuning.ALARM and regime.rows >= self._next_inquiry
            if alarmed or regime.review_is_due:
                suspects = [each for each in alarm.suspects if each.nats >= tuning.ALARM]
                if (moved := regime.shift(regime.rivals.best)).nats >= tuning.MOVING:
                    suspects.append(moved)
                if not (suspects and self._inquire(suspects)):
                    regime.review()

    def _inquire(self, suspects: list[Suspect]) -> bool:
        """Returns whether it restarted."""
        regime, history = self.regime, self.regime.history
        lengths = [min(each.rows, len(history)) for each in suspects]
        self._next_inquiry = regime.rows + max(min(lengths) // 4, 2)
        if self._models[0].stream.engine != "auto":
            return False
        # A run may have begun before the change, so try its later half too, and a long one's end.
        shortest = 2 * (regime.rivals.leader.model.space.dimension + _SPARE_ROWS)
        lengths += [(max(lengths) + 1) // 2, *[shortest] * (max(lengths) > 4 * shortest)]
        starts = dict.fromkeys(history.start_of(len(history) - length) for length in lengths)
        return any(self._could_show_a_change(each) and self._restart_at(each) for each in starts)

    def _could_show_a_change(self, start: int) -> bool:
        """A sweep into new settings cannot: there, a surprise is as likely a fault of the model."""
        history, model = self.regime.history, self.regime.rivals.leader.model
        settings, (low, high) = history.rows[start:, SETTINGS:], history.box_before(start)
        familiar = ((low <= settings) & (settings <= high)).all(axis=1)
        unknowns, earlier = model.space.dimension, self.regime.rows - len(settings)
        # Without drift, the first few readings are put right by solving the window again.
        established = earlier >= (1 if model.drift else 4 * unknowns)
        enough = len(settings) >= unknowns + _SPARE_ROWS and history.starts[-1] > start
        return established and enough and familiar.mean() > 0.3 and self._budget.credit > 0

    def _restart_at(self, start: int) -> bool:
        old, history, fresh = self.regime, self.regime.history, self._fresh_regime(start)
        tally = fresh.residuals(fresh.rivals.best).tally()
        expected_junk = 0.1 + self._models[0].outliers.share
        if tally.junk_share > expected_junk or tally.dispersion(0.01) > 1.5 * old.dispersion:
            return False
        # The old regime's noise may be as large as its few readings allow, and in a longer stream
        # a fluke has more chances.
        earlier = old.rows - fresh.rows
        freedom = earlier + _SPARE_ROWS
        noise = max(old.dispersion, tally.fit) * freedom / special.chdtri(freedom, 0.999)
        needed = noise * max(tuning.DECISIVE, math.log(old.rows) + tuning.ALARM + 1)
        before = float(history.notes[start, EVIDENCE])
        if fresh.rivals.log_evidence - (old.rivals.log_evidence - before) < needed:
            return False
        old.rivals.leader.doubt()
        old.rivals.leader.catch_up()
        old.rivals.weigh()
        if fresh.rivals.log_evidence - (old.rivals.log_evidence - before) < needed:
            return False
        fresh.outliers = old.outliers + round(
            old.residuals(old.rivals.best).tally(slice(start)).junk
        )
        fresh.history.follow(history, start)
        fresh.review()
        self.last_stretch, self._next_inquiry = earlier if self.restarts else 0, 0
        self.regime, self.restarts, self.log_past = fresh, self.restarts + 1, self.log_past + before
        return True

    def _fresh_regime(self, start: int) -> Regime:
        fresh = Regime(self._models, (self._seed, self.restarts + 1))
        fresh.dispersion = self.regime.dispersion
        for new, old in zip(fresh.rivals.engines, self.regime.rivals.engines, strict=True):
            if old.model.drift:
                new.resume(self._wherever_it_drifted(old), 0.0)
        for readings, elapsed in self.regime.history.updates(start):
            fresh.take(readings, elapsed if fresh.rows else 0.0)
        self._budget.spend(sum(each.work + _ROW_WORK * fresh.rows for each in fresh.rivals.engines))
        return fresh

    def _wherever_it_drifted(self, engine: Engine) -> Mixture:
        """The prior says only where a parameter started, so a restart has to look more widely."""
        space, drift = engine.model.space, engine.model.drift
        start = drift.diffuse(Gaussian.standard(space.dimension), self.age)
        points, weights = engine.sample()
        strayed = np.abs(points.dot(weights) - start.mean)
        strayed[drift.steady] = 0.0
        return Mixture([start.blurred(strayed)], np.ones(1), space.periodic)
