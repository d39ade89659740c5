"""A stream's whole belief, and its answer to surprise, which has three causes.

- A junk reading: the likelihood's floor sets it aside, and the alarm dies down by itself.
- A mode dropped too early: on a few surprises in a row, the window is solved again.
- A real jump: if surprises go on, fresh hypotheses are fitted to them alone. They take over only if
  they fit well, and far better than any of the old ones, the losing ones included.

Only the leading hypothesis raises the alarm, so a model that is losing never restarts the stream.
"""

import math
from collections.abc import Sequence

import numpy as np

from nextshot.algorithms.belief.rivals import Rivals
from nextshot.algorithms.checks.change_points import LOUDEST, MISREAD, Watch
from nextshot.algorithms.checks.residuals import Seen, residuals, rows_of
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import State
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import SETTINGS, Readings

MOST_ROWS = 256  # in one update; a longer trace is taken in pieces
# Nats by which "it changed" must beat "it is the same". Far more is asked of a young stream, whose
# real scatter is not known yet. Waiting loses nothing: a restart keeps what followed the change.
_DECISIVE, _DECISIVE_IF_YOUNG, _YOUNG_ROWS = 14.0, 40.0, 40
_SPARE_ROWS = 5  # more than the unknowns, so that fresh hypotheses cannot fit anything at all


class Belief:
    def __init__(self, config: StreamConfig, models: Sequence[Model], seed: int) -> None:
        self._config, self._models, self._seed = config, models, seed
        self._noise = models[0].noise
        self._noise.reset_leniency()
        self.rivals = Rivals(config, models, (seed, 0))
        self.watch = Watch(self._noise, len(config.settings))
        self.restarts = 0
        self.last_stretch = 0  # rows between the last two restarts
        self.log_past = 0.0  # the evidence of the readings before the last restart
        self.age = 0.0  # seconds since the first measurement
        self._rows = 0
        self._next_inquiry = 0  # in rows
        self._next_rethink = 0

    def update(self, readings: Readings, elapsed: float) -> None:
        self.age += elapsed
        for piece in readings.split(MOST_ROWS):
            self.watch.see(_feed(self.rivals, piece, elapsed))
            self._rows, elapsed = self._rows + len(piece), 0.0
            suspicion = max(self.watch.alarm.level, self.watch.unease.level)
            if (
                suspicion >= MISREAD
                and self._rows >= self._next_inquiry
                and suspicion >= self._bar()
            ):
                self._inquire()
            elif self.watch.review_is_due:
                self._review()
                if self.watch.moving:
                    length = len(self.watch.history)
                    self._restart_if_changed([length // 2, 3 * length // 4])

    def state(self) -> State:
        counters = [self.restarts, self.age, self._rows, self._next_inquiry, self._next_rethink]
        rivals, watch = self.rivals.state(), self.watch.state()
        return {
            "rivals": rivals,
            "watch": watch,
            "counters": counters,
            "leniency": self._noise.leniency,
            "past": [self.log_past, self.last_stretch],
        }

    def load(self, state: State) -> None:
        self.restarts, self.age, self._rows, self._next_inquiry, self._next_rethink = state[
            "counters"
        ]
        self._noise.leniency, (self.log_past, self.last_stretch) = state["leniency"], state["past"]
        self.rivals = Rivals(self._config, self._models, (self._seed, self.restarts))
        self.rivals.load(state["rivals"])
        self.watch.load(state["watch"])

    def _bar(self) -> float:
        """The suspicion that calls for an inquiry. A longer stream has more flukes, so it rises."""
        return min(max(MISREAD, math.log(self.watch.rows) + 1), LOUDEST - 1)

    def _inquire(self) -> None:
        watch = self.watch
        runs = [each.run for each in (watch.alarm, watch.unease) if each.level >= MISREAD]
        self._next_inquiry = self._rows + int(np.clip(0.25 * min(runs), 2, MOST_ROWS))
        if self._rows >= self._next_rethink:
            self._next_rethink = self._rows + max(8, min(2 * max(runs), 16 * MOST_ROWS))
            self.rivals.reconsider()
        # A run may have begun before the change, so try its later half too, and a long one's end.
        lengths = [min(run, len(watch.history)) for run in runs]
        shortest = 2 * (self.rivals.leader.model.space.dimension + _SPARE_ROWS)
        lengths += [(max(lengths) + 1) // 2, *[shortest] * (max(lengths) > 4 * shortest)]
        starts = [len(watch.history) - length for length in lengths]
        if not self._restart_if_changed(starts):
            self._review()

    def _review(self) -> None:
        self.watch.review(self.rivals.leader)
        if self.watch.excess > 2.5 * self._noise.leniency:
            # Even the readings that were kept scatter too much, so the others were not junk.
            self._noise.leniency = 4 * self.watch.excess
            self.rivals.reconsider()

    def _restart_if_changed(self, starts: list[int]) -> bool:
        history = self.watch.history
        for start in dict.fromkeys(starts if self._config.engine == "auto" else ()):
            if not self._could_show_a_change(start):
                continue
            fresh, fresh_history = self._fresh_rivals(history[start:])
            pairs = zip(self.rivals.evidences(), history[start].evidences, strict=True)
            gain = max(fresh.evidences()) - max(now - then for now, then in pairs)
            tally = residuals(fresh.leader, fresh_history, self._noise).tally()
            fits = (
                tally.junk_share <= 0.1 + (self._config.outliers or 0)
                and tally.excess(0.01) <= 1.5 * self.watch.excess
            )
            earlier = self.watch.rows - sum(len(seen.readings) for seen in fresh_history)
            needed = (
                _DECISIVE - MISREAD + self._bar() if earlier >= _YOUNG_ROWS else _DECISIVE_IF_YOUNG
            )
            if fits and gain > needed * max(self.watch.excess, tally.fit):
                self.last_stretch = earlier if self.restarts else 0
                self.watch.begin_again(self.rivals.leader, fresh_history)
                self.log_past += max(history[start].evidences)
                self.rivals, self.restarts = fresh, self.restarts + 1
                return True
        return False

    def _could_show_a_change(self, start: int) -> bool:
        """A sweep into new settings cannot: there, a surprise is as likely a fault of the model."""
        recent = self.watch.history[start:]
        settings = rows_of(recent)[:, SETTINGS:]
        low, high = self.watch.box_before(start)
        familiar = ((low <= settings) & (settings <= high)).all(axis=1)
        leader = self.rivals.leader
        unknowns, earlier = leader.model.space.dimension, self.watch.rows - len(settings)
        # Without drift, the first few readings are put right by solving the window again.
        established = earlier >= (1 if leader.setup.drift else 4 * unknowns)
        enough = len(settings) >= unknowns + _SPARE_ROWS and len(recent) > 1
        return established and enough and bool(familiar.mean() > 0.3)

    def _fresh_rivals(self, recent: list[Seen]) -> tuple[Rivals, list[Seen]]:
        starts = [self._wherever_it_drifted(engine) for engine in self.rivals.engines]
        fresh = Rivals(self._config, self._models, (self._seed, self.restarts + 1), starts)
        return fresh, [_feed(fresh, seen.readings, seen.elapsed) for seen in recent]

    def _wherever_it_drifted(self, engine: Engine) -> Gaussian | None:
        """The prior says only where a parameter started, so a restart has to look more widely."""
        if not engine.setup.drift:
            return None
        dimension = engine.model.space.dimension
        start = engine.setup.drift.diffuse(Gaussian.standard(dimension), self.age)
        points, weights = engine.sample()
        strayed = np.zeros(dimension)
        for index in engine.setup.drift.walks:
            strayed[index] = math.fabs(points[index].dot(weights) - start.mean[index])
        return start.blurred(strayed)


def _feed(rivals: Rivals, readings: Readings, elapsed: float) -> Seen:
    before = rivals.evidences()
    expected = rivals.update(readings, elapsed)
    return Seen(
        readings, elapsed, expected, before, rivals.leader.model.name, rivals.leader.gaussian
    )
