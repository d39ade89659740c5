"""Watches the readings for signs that the belief has stopped describing the system.

`alarm` sums the log odds of "the noise is three times wider than forecast" against "it is as
forecast", and answers within a few readings. `unease` does so for 1.4 times wider: it is slower,
and sees a change that the model half absorbs. Both rest at 0, and one reading can add little to
them, so junk raises them only briefly. A shift too small for either shows as a moving estimate.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special

from nextshot.algorithms.checks.residuals import Seen, Tally, residuals, rows_of
from nextshot.algorithms.engines.base import Engine, Forecast
from nextshot.algorithms.models.noise import BinomialNoise, Noise
from nextshot.algorithms.numerics.arrays import Array, State
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import SETTINGS, Readings

DOUBT, MISREAD = 3.0, 7.0  # levels of the alarm and of unease
LOUDEST = 16.0
_RECENT_ROWS = 256
_HORIZON = 2000.0  # rows over which older residuals fade from the fit
_MOVING = 5.0  # sds
_STREAK = 16  # updates


@dataclass
class Suspicion:
    """A cumulative sum of log odds that is held at 0 or above (Page's CUSUM)."""

    level: float = 0.0
    run: int = 0  # updates since the level left 0

    def add(self, log_odds: float) -> None:
        self.level = min(max(self.level + log_odds, 0.0), LOUDEST)
        self.run = self.run + 1 if self.level else 0


class Watch:
    def __init__(self, noise: Noise, settings: int) -> None:
        self._noise = noise
        # What one reading can add to each. Where junk is expected, it must not build up in them.
        self._most_added = 4.0, 2.0
        if junk := noise.config.outliers:
            most = min(DOUBT - 0.1, -math.log(junk) - 0.5)
            self._most_added = most, min(most / 2, 0.03 / junk)
        self._binomial = isinstance(noise, BinomialNoise)
        self.history: list[Seen] = []
        self.alarm, self.unease = Suspicion(), Suspicion()
        self.excess = 1.0  # see `Tally.excess`
        self.moving = False
        self.rows = self._reviewed = 0  # since the last restart: now, and at the last review
        self._older = Tally()  # of the rows that have left `history`
        self._older_outliers = 0
        self._older_box = np.array([[np.inf], [-np.inf]]).repeat(settings, axis=1)

    @property
    def review_is_due(self) -> bool:
        return self.rows - self._reviewed >= min(32 + self._reviewed // 2, _RECENT_ROWS)

    def see(self, seen: Seen) -> None:
        readings, expected, noise = seen.readings, seen.forecast, self._noise
        self.history.append(seen)
        self.rows += len(readings)
        mean = expected.as_if_certain(readings, noise)
        lost = noise.divergence(readings.value, mean, expected.sigma, readings.weight)
        lost, (most, most_unease) = lost / self.excess, self._most_added
        # A wider forecast is lower at its peak: by as many times, or less with few outcomes.
        if readings.single:
            outcomes = readings.weight + 1 if self._binomial else math.inf
            self.alarm.add(min(most, 8 / 9 * lost - min(math.log(3), 0.9 * math.log(outcomes))))
            self.unease.add(min(most_unease, lost / 2 - math.log(2) / 2))
        else:
            lower = np.minimum(
                math.log(3), 0.9 * np.log1p(readings.weight) if self._binomial else 2
            )
            # Where the forecast was vaguer than the noise, its errors are one error, not many.
            noise_alone = noise.variance(expected.mean, expected.sigma, readings.weight)
            vague = np.broadcast_to(expected.spread > noise_alone, lost.shape)
            for suspicion, odds, cap in (
                (self.alarm, 8 / 9 * lost - lower, most),
                (self.unease, (lost - math.log(2)) / 2, most_unease),
            ):
                odds = np.fmin(odds, cap)
                suspicion.add(float(odds[~vague].sum() + min(odds[vague].sum(), cap)))

    def assess(self, leader: Engine) -> tuple[Tally, int]:
        """How well the leader fits, and how many readings have been set aside in all."""
        if not self.history:
            return self._older, self._older_outliers
        recent = residuals(leader, self.history, self._noise).tally()
        return self._older.plus(recent), self._older_outliers + round(recent.junk)

    def review(self, leader: Engine) -> None:
        """Brings `excess` and `moving` up to date, and lets the oldest readings go."""
        found = residuals(leader, self.history, self._noise)
        self.excess = self._older.plus(found.tally()).excess()
        self.moving = self._is_moving(leader)
        self._reviewed = self.rows
        leaving = rows = 0
        for seen in self.history[:-2]:
            if len(found.values) - rows - len(seen.readings) < _RECENT_ROWS:
                break
            leaving, rows = leaving + 1, rows + len(seen.readings)
        if leaving:
            gone = found.tally(slice(rows))
            self._older = self._older.plus(gone, fade=math.exp(-rows / _HORIZON))
            self._older_outliers += round(gone.junk)
            self._older_box = self.box_before(leaving)
            del self.history[:leaving]

    def begin_again(self, leader: Engine, history: list[Seen]) -> None:
        """After a restart from the readings in `history`, which were the newest ones here."""
        if before := self.history[: len(self.history) - len(history)]:
            # The leader is still the old one. What it set aside just before the change was junk.
            self._older_outliers += round(residuals(leader, before, self._noise).tally().junk)
        self._older_box = self.box_before(len(before))
        kept = sum(len(seen.readings) for seen in history)
        self.history, self._older, self.rows, self._reviewed = history, Tally(), kept, kept
        self.alarm, self.unease, self.excess, self.moving = Suspicion(), Suspicion(), 1.0, False

    def box_before(self, index: int) -> Array:
        """The lowest and highest value of each setting, in all updates before `history[index]`."""
        if not (index and self._older_box.size):
            return self._older_box
        settings = rows_of(self.history[:index])[:, SETTINGS:]
        low, high = self._older_box
        return np.array(
            [np.minimum(low, settings.min(axis=0)), np.maximum(high, settings.max(axis=0))]
        )

    def state(self) -> State:
        history = [
            [
                np.array(readings.rows).tolist(),
                elapsed,
                list(expected),
                evidences,
                model,
                belief and [belief.mean.tolist(), belief.factor.tolist()],
            ]
            for readings, elapsed, expected, evidences, model, belief in self.history
        ]
        figures = [self.excess, self.moving, self.rows, self._reviewed]
        older = [list(self._older), self._older_outliers, self._older_box]
        return {
            "history": history,
            "figures": figures,
            "older": older,
            "suspicions": [astuple(self.alarm), astuple(self.unease)],
        }

    def load(self, state: State) -> None:
        self.history = [
            Seen(
                Readings(rows),
                elapsed,
                Forecast(*expected),
                evidences,
                model,
                belief and Gaussian(*map(np.array, belief)),
            )
            for rows, elapsed, expected, evidences, model, belief in state["history"]
        ]
        self.excess, self.moving, self.rows, self._reviewed = state["figures"]
        self.alarm, self.unease = (Suspicion(*each) for each in state["suspicions"])
        tally, self._older_outliers, self._older_box = state["older"]
        self._older = Tally(*tally)

    def wanders(self, leader: Engine) -> bool:
        """Whether the estimate's steps come in streaks, as when it chases a random walk."""
        track = self._track(leader)
        blocks = (len(track) - 1) // _STREAK
        if blocks < 2:
            return False
        steps = np.diff([each.mean for each in track[: blocks * _STREAK + 1]], axis=0)
        steps = steps.reshape(blocks, _STREAK, -1)
        squares = np.square(steps).sum(axis=1)
        streaks = (np.square(steps.sum(axis=1)) / (squares + 1e-300)).sum(axis=0)
        matters = np.sqrt(squares.sum(axis=0)) > 0.1 * track[0].sds
        return bool((matters & (streaks > special.chdtri(blocks, 1e-4))).any())

    def _is_moving(self, leader: Engine) -> bool:
        """Whether the estimate has gone further than its own steps or error bars make likely."""
        track = self._track(leader)
        if len(track) < _MOVING**2:
            return False
        steps = np.diff([belief.mean for belief in track], axis=0)
        one_way = np.square(steps.sum(axis=0)) > _MOVING**2 * np.square(steps).sum(axis=0)
        one_way &= np.abs(steps.sum(axis=0)) > 0.3 * track[0].sds  # not a creep of rounding errors
        then = track[len(track) // 2]
        far = np.abs(track[0].mean - then.mean) > _MOVING * math.sqrt(self.excess) * then.sds
        far[list(leader.setup.drift.walks)] = False
        return bool((one_way | far).any())

    def _track(self, leader: Engine) -> list[Gaussian]:
        """The leader's beliefs, newest first, for as long as it has been leading and tracking."""
        track = []
        for seen in reversed(self.history):
            if seen.belief is None or seen.model != leader.model.name:
                break
            track.append(seen.belief)
        return track
