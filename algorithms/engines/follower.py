"""The belief while it is tracked: one Gaussian, with a `Bank` behind it where that is needed."""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.engines.bank import MOST_ROWS, Bank, BankFilter
from nextshot.algorithms.engines.base import Forecast, Setup
from nextshot.algorithms.engines.tracker import Step, Tracker
from nextshot.algorithms.numerics.arrays import State, effective_share
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.rejection_filter import Update


class Tracked(NamedTuple):
    gaussian: Gaussian
    bank: Bank | None = None  # None until it is next needed

    def state(self) -> State:
        return {"gaussian": list(self.gaussian), "bank": self.bank and list(self.bank)}

    @classmethod
    def load(cls, state: State) -> "Tracked":
        return cls(Gaussian(*state["gaussian"]), state["bank"] and Bank(*state["bank"]))


class Follower:
    """Holds no belief: `advance` takes one and returns the next."""

    def __init__(self, setup: Setup) -> None:
        self.tracker, self._drift = Tracker(setup), setup.drift
        self._steady = setup.model.space.dimension - len(setup.drift)
        mixed = self._drift and self._steady and setup.config.rejection.form == "weighted"
        self._filter = BankFilter(setup) if mixed else None

    def advance(
        self, belief: Tracked, readings: Readings, elapsed: float, tick: int
    ) -> tuple[Tracked, Step]:
        """Lets `elapsed` seconds pass, and takes in the readings, which follow `tick` others."""
        if self._filter and len(readings) <= MOST_ROWS:
            bank = belief.bank or Bank.of(belief.gaussian, self._steady)
            if done := self._by_bank(self._filter.diffuse(bank, elapsed), readings, tick):
                return done
        step = self.tracker.step(self._drift.diffuse(belief.gaussian, elapsed), readings, tick)
        return Tracked(step.update.belief), step

    def _by_bank(self, bank: Bank, readings: Readings, tick: int) -> tuple[Tracked, Step] | None:
        assert self._filter
        log_evidence, forecasts = 0.0, []
        for reading in readings.split(1):
            if not (result := self._filter.update(bank, reading)):
                return None
            after, log_gain, expected = result
            if self.tracker.may_have_slipped(expected, reading):
                plain = Update(after.gaussian(), log_gain, 1.0)
                wider = self.tracker.allowing_a_slip(bank.gaussian(), reading, tick, plain)
                after = _widened(after, plain.belief, wider.belief)
            bank, log_evidence = after, log_evidence + log_gain
            forecasts.append(expected)
        if not readings.single:
            rows = [(mean, spread, sigma or 1.0) for mean, spread, sigma in forecasts]
            expected = Forecast(*np.array(rows).T[:, :, None])
        update = Update(bank.gaussian(), log_evidence, effective_share(bank.weights))
        after_all = Tracked(bank.retired()) if bank.is_worn else Tracked(update.belief, bank)
        return after_all, Step(update, expected, True)


def _widened(bank: Bank, narrow: Gaussian, wide: Gaussian) -> Bank:
    """With every node's drifting coordinates changed as `narrow`'s were to give `wide`."""
    drifting = slice(len(bank.steady), None)
    added = np.maximum(wide.sds**2 - narrow.sds**2, 0.0)[drifting]
    means = bank.means + (wide.mean - narrow.mean)[drifting]
    return bank._replace(means=means, covariances=bank.covariances + np.diag(added))
