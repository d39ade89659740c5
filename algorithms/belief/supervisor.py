"""A stream's whole belief, and its answer to surprise. These are the causes, in the order tried.

- An outlier: the likelihood's floor sets it aside, and the alarm dies down by itself.
- A mode dropped too early: the alarm has that model's window solved again.
- The signal is gone: the regime waits out a `blackout`.
- One unknown drifts or jumps: a guide follows it (`pursuit`).
- A change point: a fresh regime takes over (`restarts`).
"""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief import pursuit, restarts
from nextshot.algorithms.belief.blackout import Blackout, may_be_dark, onset
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.change_points import Shift
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.budget import Budget
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import State, Stateful

MOST_ROWS = 256  # in one update; a longer trace is taken in pieces
_ROW_WORK = 2e-4  # nominal seconds
_LATELY = 8  # rows
_WATCHFUL = 4  # times as many glances, after an alarm or a jump


class Supervisor(Stateful):
    STATE = (
        *("regime", "blackout", "restarts", "last_stretch", "dropped", "dark_rows", "log_past"),
        *("age", "_next_inquiry", "_next_glance", "_audited_at", "_budget"),
    )

    def __init__(self, models: Sequence[Model], seed: int) -> None:
        self._models, self._seed = models, seed
        self.regime, self.restarts = Regime(models, (seed, 0)), 0
        self.blackout: Blackout | None = None
        self.last_stretch = 0  # rows between the last two restarts
        self.dropped = self.dark_rows = 0  # before the last restart, and with no signal since
        self.log_past = 0.0  # the evidence of the readings before the last restart
        self.age = 0.0  # seconds since the first measurement
        self._budget = Budget()
        at_once = max(model.rows_at_once for model in models)
        self._most_rows = min(max(at_once, MOST_ROWS), tuning.WHOLE_ROWS)
        self._next_inquiry, self._next_glance, self._audited_at = 0, tuning.GLANCE_EVERY, 0

    def load(self, state: State) -> None:
        self.restarts = state["restarts"]
        self.regime = Regime(self._models, (self._seed, self.restarts))
        self.blackout = state["blackout"] and Blackout(self.regime, self._empty_regime)
        super().load(state)

    def update(self, readings: Readings, elapsed: float) -> None:
        self.age += elapsed
        for piece in readings.split(self._most_rows):
            if self.blackout:
                self._wait(self.blackout, piece, elapsed)
            else:
                self._take(piece, elapsed)
            elapsed = 0.0
        if self.blackout:
            self.blackout.tidy()

    def _take(self, readings: Readings, elapsed: float) -> None:
        regime = self.regime
        regime.take(readings, elapsed)
        self._budget.earn(len(readings.rows))
        alarmed = max(regime.alarm.levels) >= tuning.ALARM and regime.rows >= self._next_inquiry
        if alarmed or regime.rows >= self._next_glance:
            self._glance()
            if self.blackout or self.regime is not regime:
                return
            regime.keep_survey()
        if alarmed or regime.review_is_due:
            regime.review()

    def _glance(self) -> None:
        regime = self.regime
        moved = regime.shift(regime.rivals.best)
        runs = [each.rows for each in regime.alarm.suspects if each.nats >= tuning.ALARM]
        runs = [min(each, len(regime.history)) for each in runs]
        watchful = runs or len(regime.ledger.leaps)
        self._next_glance = regime.rows + tuning.GLANCE_EVERY // (_WATCHFUL if watchful else 1)
        if runs:
            self._next_inquiry = regime.rows + max(min(runs) // 4, 2)
        may_restart = self._models[0].stream.engine == "auto"
        uneasy = runs or moved.nats > tuning.SUSPICION + 1 or self._is_watching
        # With no signal a belief soon turns vague, and then nothing surprises it any more.
        vague = regime.rows < self._next_inquiry + tuning.GLANCE_EVERY or not regime.gaussian()
        if may_restart and (uneasy or vague) and self._went_dark(runs or [_LATELY]):
            return
        if not uneasy:
            return
        runs = self._pursue(moved, runs, may_restart)
        for start in restarts.starts_to_try(regime, runs) if runs and may_restart else ():
            if self._budget.credit > 0:
                fresh = self._fresh_regime(start)
                if restarts.should_take_over(fresh, regime, start) and not may_be_dark(
                    regime, start, fresh
                ):
                    self._restart(fresh, start)
                    return

    @property
    def _is_watching(self) -> bool:
        """Whether it audits with no fresh surprise: to steer a guide, or as a long run doubles."""
        regime = self.regime
        overdue = regime.rows >= 2 * max(self._audited_at, tuning.RECENT_ROWS)
        return bool(regime.guide or regime.dispersion > 1 or overdue)

    def _pursue(self, moved: Shift, runs: list[int], may_restart: bool) -> list[int]:
        """Returns the lengths of the runs that are still suspect."""
        regime = self.regime
        if not regime.ledger.revisits(regime.history):
            return runs
        leap = regime.leap(regime.viewpoint(), moved)
        leap = leap if leap and leap.probability > tuning.LIKELY else None
        suspects = runs + ([len(regime.history) - leap.start] if leap else [])
        suspects += [moved.rows] * (moved.nats >= tuning.MOVING)
        # A restart keeps the posterior exact, so it has the first try at a steady stream's change.
        steady = not (regime.guide or self.restarts or regime.rivals.leader.model.drift)
        if may_restart and steady and 0 < min(suspects, default=0) <= restarts.shortest_run(regime):
            return suspects
        leapt = bool(leap and pursuit.follow_leap(regime, leap))
        waited = regime.rows - self._audited_at >= min(regime.rows // 16, tuning.RECENT_ROWS // 2)
        if leapt or (waited and (runs or moved.nats >= tuning.ALARM or self._is_watching)):
            self._audited_at, history = regime.rows, regime.history
            if audit := regime.audit(regime.viewpoint()):
                pursuit.follow_audit(regime, audit)
            if leapt or regime.history is not history:
                return []
        return suspects

    def _went_dark(self, runs: list[int]) -> bool:
        regime, needed = self.regime, restarts.nats_needed(self.regime)
        starts = (onset(regime, each, needed) for each in dict.fromkeys(runs))
        if (start := next((each for each in starts if each is not None), None)) is None:
            return False
        dark = list(regime.history.updates(start))
        if start:
            regime.forget_from(start)
        else:
            self.regime = Regime(self._models, (self._seed, self.restarts))
        self.blackout = Blackout(self.regime, self._empty_regime)
        for readings, elapsed in dark:
            self.blackout.take(readings, elapsed)
        return True

    def _wait(self, blackout: Blackout, readings: Readings, elapsed: float) -> None:
        blackout.take(readings, elapsed)
        if returned := blackout.since_the_return():
            self.blackout = None
            self.dark_rows += blackout.rows - sum(len(each) for each, _ in returned)
            self._next_inquiry = self._next_glance = self._audited_at = self.regime.rows
            for each, gap in returned:
                self.regime.take(each, gap)
        elif blackout.found_elsewhere():
            self.blackout = None
            self._restart(blackout.successor(), len(self.regime.history))

    def _restart(self, fresh: Regime, start: int) -> None:
        old = self.regime
        earlier = old.rows - len(old.history) + start
        self.log_past += restarts.hand_over(old, fresh, start)
        self.last_stretch, self.dropped = earlier if self.restarts else 0, self.dropped + earlier
        self.regime, self.restarts, self.dark_rows = fresh, self.restarts + 1, 0
        self._next_inquiry, self._next_glance, self._audited_at = 0, tuning.GLANCE_EVERY, 0

    def _empty_regime(self) -> Regime:
        fresh = Regime(self._models, (self._seed, self.restarts + 1))
        fresh.dispersion = self.regime.dispersion
        for new, old in zip(fresh.rivals.engines, self.regime.rivals.engines, strict=True):
            if old.model.drift:
                new.resume(self._wherever_it_drifted(old), 0.0)
        return fresh

    def _fresh_regime(self, start: int) -> Regime:
        fresh = self._empty_regime()
        fresh.take_from(self.regime.history, start)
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
