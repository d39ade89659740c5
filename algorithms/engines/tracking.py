"""The belief while it is tracked: a Gaussian for each mode, each under a filter of its own.

A mode's share changes by the evidence of each reading and by nothing else, so a faint one keeps its
weight for as long as the readings say nothing about it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.bank import Bank, BankFilter
from nextshot.algorithms.engines.gaussian_filter import GaussianFilter, Step
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample, effective_share, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.quadrature import summary_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import record


@record
class Mode(NamedTuple):
    gaussian: Gaussian
    bank: Bank | None = None  # the detail behind it, once that is needed


@record
class Modes(NamedTuple):
    each: list[Mode]
    shares: Array
    periodic: list[int]

    @classmethod
    def of(cls, mixture: Mixture) -> "Modes":
        order = np.argsort(-mixture.shares)[: tuning.MOST_MODES]
        shares = mixture.shares[order] / mixture.shares[order].sum()
        return cls([Mode(mixture.parts[index]) for index in order], shares, mixture.periodic)

    @property
    def mixture(self) -> Mixture:
        return Mixture([mode.gaussian for mode in self.each], self.shares, self.periodic)

    @property
    def leading(self) -> Gaussian:
        return self.each[self.shares.argmax() if len(self.each) > 1 else 0].gaussian

    @property
    def dominant(self) -> Gaussian | None:
        alone = len(self.each) == 1 or self.shares.max() > 1 - tuning.STRAY_SHARE
        return self.leading if alone else None


class Tracker:
    """Holds no belief: `advance` takes one and returns the next."""

    def __init__(self, model: Model, rng: Callable[..., np.random.Generator]) -> None:
        self._model, self._drift = model, model.drift
        self.filter = GaussianFilter(model, rng)
        self.banks = BankFilter(model) if Bank.suits(model) else None

    def advance(
        self,
        modes: Modes,
        readings: Readings,
        elapsed: float,
        tick: int,
        rough: bool = False,
        faintest: float = math.inf,
    ) -> tuple[Modes, Step]:
        """Lets `elapsed` seconds pass, and takes in the readings, which follow `tick` others."""
        if len(modes.each) == 1:
            mode, step = self._advance(modes.each[0], readings, elapsed, tick, rough)
            return Modes([mode], modes.shares, modes.periodic), step
        results = [self._advance(mode, readings, elapsed, tick, rough) for mode in modes.each]
        steps = [step for _, step in results]
        shares, log_evidence = normalise(np.log(modes.shares) + [s.log_evidence for s in steps])
        kept = shares > shares.max() * np.exp(-faintest)
        weighty = np.maximum(shares, modes.shares) > tuning.STRAY_SHARE
        step = steps[int(shares.argmax())]._replace(
            log_evidence=log_evidence,
            forecast=Forecast.pooled([step.forecast for step in steps], modes.shares),
            trusted=all(steps[index].trusted for index in np.flatnonzero(weighty)),
        )
        each = [results[index][0] for index in np.flatnonzero(kept)]
        after = Modes(each, shares[kept] / shares[kept].sum(), modes.periodic)
        if elapsed and self._drift and len((apart := after.mixture.separated()).parts) < len(each):
            after = Modes.of(apart)  # drift has run some together
        return after, step

    def sample(self, modes: Modes, coarse: bool = False) -> Sample:
        space = self._model.space
        nodes = self.filter.nodes(0) if coarse else summary_nodes(space.dimension)
        parts = [
            mode.bank.sample(self._drift)
            if mode.bank
            else Sample(mode.gaussian.place(nodes.points), nodes.weights)
            for mode in modes.each
        ]
        points = np.hstack([part.points for part in parts])
        weights = np.concatenate([p.weights * s for p, s in zip(parts, modes.shares, strict=True)])
        return space.confined(points, weights)

    def _advance(
        self, mode: Mode, readings: Readings, elapsed: float, tick: int, rough: bool
    ) -> tuple[Mode, Step]:
        if self.banks and (elapsed or mode.bank) and self.banks.takes(readings):
            bank = self.banks.diffuse(mode.bank or Bank.of(mode.gaussian, self._drift), elapsed)
            return self._by_bank(bank, readings, tick)
        step = self.filter.step(self._drift.diffuse(mode.gaussian, elapsed), readings, tick, rough)
        return Mode(step.belief), step

    def _by_bank(self, bank: Bank, readings: Readings, tick: int) -> tuple[Mode, Step]:
        assert self.banks
        drift, log_evidence, trusted, forecasts = self._drift, 0.0, True, []
        for reading in readings.split(1):
            if result := self.banks.update(bank, reading):
                after, gain, expected = result
                if self.filter.may_have_slipped(expected, reading):
                    plain = Step(after.gaussian(drift), gain, 1.0, expected)
                    wider = self.filter.allowing_a_slip(bank.gaussian(drift), reading, tick, plain)
                    after = after.moved(plain.belief, wider.belief, drift)
                bank = after.renewed() if after.is_worn else after
            else:  # too sharp for the nodes
                _, gain, _, expected, sure = step = self.filter.step(
                    bank.gaussian(drift), reading, tick
                )
                bank, trusted = Bank.of(step.belief, drift), trusted and sure
            log_evidence += gain
            forecasts.append(expected)
        if not readings.single:
            rows = [(mean, spread, sigma or 1.0) for mean, spread, sigma in forecasts]
            expected = Forecast(*np.array(rows).T[:, :, None])
        belief = bank.gaussian(drift)
        return Mode(belief, bank), Step(
            belief, log_evidence, effective_share(bank.weights), expected, trusted
        )
