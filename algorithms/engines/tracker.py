"""The rejection filter applied to a model's readings: junk, traces and constraints included."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.engines.base import Forecast, Sample, Setup, forecast
from nextshot.algorithms.numerics.arrays import Array, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import (
    Nodes,
    crossed_nodes,
    summary_nodes,
    turned_nodes,
    usual_count,
)
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers import rejection_filter as filtering
from nextshot.algorithms.samplers.rejection_filter import Update

_ACCEPT_DRAWS = 2000
_REACH = 1.4  # of the nodes into the tails
_ODD, _ODD_SHOT = 9.0, 5.0  # squared residuals that may mean a slip; one shot cannot say as much
_SLIP_SDS, _SLIP_CHANCE = 10.0, 0.02
_CERTAIN = 12.0  # nats: past this, a reading is wholly real or wholly junk
_IMPOSSIBLE = -1e300  # in place of NaN, where the formula is undefined


class Step(NamedTuple):
    update: Update
    forecast: Forecast
    trusted: bool  # False if a sharp reading met a curved formula, so there may be several modes


class Tracker:
    """Holds no belief: `step` takes a Gaussian and returns the next."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._model, self._noise = setup, setup.model, setup.model.noise
        self._options = setup.config.rejection
        dimension = self._model.space.dimension
        drifting, draws = len(setup.drift), self._options.draws or 0
        if 0 < drifting < dimension:
            self._nodes = crossed_nodes(
                dimension - drifting, drifting, min(draws, filtering.BATCH), _REACH
            )
        else:
            audited = setup.config.engine == "auto" and not drifting  # so errors do not last
            usual = usual_count(dimension)
            count = min(
                draws or (min(usual, 32 + 32 * dimension) if audited else usual), filtering.BATCH
            )
            self._nodes = turned_nodes(dimension, max(count, 4 * dimension), _REACH)
        self._plain = self._options.form == "weighted" and draws <= filtering.BATCH
        self._guards_slips = drifting > 0 and self._options.form == "weighted"
        self._binomial = setup.config.noise == "binomial"
        self._confines = drifting > 1
        # Nodes on a line are dense, so they stay accurate under a sharper reading.
        self._least_share = 0.25 if dimension == 1 else 0.45 if drifting == 1 else 0.6

    def nodes(self, tick: int) -> Nodes:
        return self._nodes[tick % len(self._nodes)]

    def step(self, belief: Gaussian, readings: Readings, tick: int) -> Step:
        """`tick` counts the rows seen before these."""
        nodes = self.nodes(tick)
        mean, real, expected = self._look(belief, readings, nodes)
        if not readings.single:
            return self._trace(belief, readings, tick, real, mean, expected)

        floor = self._noise.floor(readings)
        real = np.fmax(real, _IMPOSSIBLE)
        update = filtering.reweight(belief, nodes, real)
        sharp = update.share < self._least_share
        trusted = not sharp or self._is_straight(mean, expected, readings, nodes)
        if sharp or not self._plain:
            far = not expected.surprise(readings, self._noise) < 50 * self._noise.leniency
            if far and real.max() < floor:
                return Step(Update(belief, floor, 1.0), expected, trusted=True)
            update = self._carefully(belief, readings, tick, sharp)
        if self._confines:
            update = self._confined(belief, update, mean - expected.mean, nodes)
        if update.log_evidence < floor + _CERTAIN:
            update = _or_junk(belief, update, floor)
        if self.may_have_slipped(expected, readings):
            update = self.allowing_a_slip(belief, readings, tick, update)
        return Step(update, expected, trusted)

    def sample(self, belief: Gaussian) -> Sample:
        nodes, space = summary_nodes(len(belief.mean)), self._model.space
        points = belief.place(nodes.points)
        weights = nodes.weights * space.allows(points)
        return Sample(points, weights / weights.sum() if weights.any() else nodes.weights)

    def _look(
        self, belief: Gaussian, readings: Readings, nodes: Nodes
    ) -> tuple[Array, Array, Forecast]:
        """At each node, the prediction and the log likelihood if real; and their forecast."""
        values = self._model.space.values(belief.place(nodes.points))
        mean = self._model.predict(values, readings, nodes.weights.size)
        sigma = self._model.sigma(values, readings)
        real = self._noise.log_likelihood(mean, sigma, readings)
        return mean, real, forecast(mean, sigma, nodes.weights)

    def may_have_slipped(self, expected: Forecast, reading: Readings) -> bool:
        odd = _ODD_SHOT if self._binomial and reading.weight == 1 else _ODD
        return self._guards_slips and expected.surprise(reading, self._noise) > odd

    def allowing_a_slip(
        self, belief: Gaussian, reading: Readings, tick: int, update: Update
    ) -> Update:
        """`update`, blended with the chance that the drifting coordinates are much further off.

        Where the formula is curved, a filter can slip by a fringe and stay confident. A reading
        that surprises it is then the only sign, and widens it enough to find its way back.
        """
        reach, drifting = np.zeros(len(belief.mean)), list(self._setup.drift.walks)
        reach[drifting] = _SLIP_SDS * belief.sds[drifting]
        wide, nodes = belief.blurred(reach), self.nodes(tick)
        mean, real, expected = self._look(wide, reading, nodes)
        if self._is_straight(mean, expected, reading, nodes):
            return update
        slipped = filtering.reweight(wide, nodes, self._noise.or_junk(real, reading))
        odds = np.array([update.log_evidence, slipped.log_evidence + math.log(_SLIP_CHANCE)])
        return update._replace(
            belief=Gaussian.blend([update.belief, slipped.belief], normalise(odds)[0])
        )

    def _trace(
        self,
        belief: Gaussian,
        readings: Readings,
        tick: int,
        real: Array,
        mean: Array,
        expected: Forecast,
    ) -> Step:
        """All rows at once if that is gentle, or else one half after the other."""
        joint = self._noise.or_junk(real, readings).sum(axis=0)
        update = filtering.reweight(belief, self.nodes(tick), joint)
        noise = self._noise.variance(expected.mean, expected.sigma, readings.weight)
        if self._plain and update.share > 0.7 and not (expected.spread > noise).any():
            update = self._confined(belief, update, mean - expected.mean, self.nodes(tick))
            return Step(update, expected, trusted=True)
        log_evidence, share, trusted = 0.0, 1.0, True
        for half in readings.split(math.ceil(len(readings) / 2)):
            part = self.step(belief, half, tick)
            belief, tick = part.update.belief, tick + len(half)
            log_evidence += part.update.log_evidence
            share, trusted = min(share, part.update.share), trusted and part.trusted
        return Step(Update(belief, log_evidence, share), expected, trusted)

    def _log_likelihood(self, reading: Readings, points: Array) -> Array:
        space = self._model.space
        real = self._model.log_likelihood(space.values(points), reading, points.shape[1])
        return np.where(space.allows(points) & (real > _IMPOSSIBLE), real, _IMPOSSIBLE)

    def _confined(
        self, belief: Gaussian, update: Update, deviations: Array, nodes: Nodes
    ) -> Update:
        """Where the formula is mostly linear, only its slopes and a learnt sigma are seen."""
        deviations = np.atleast_2d(deviations)
        weighted = deviations * nodes.weights
        slopes = nodes.points.dot(weighted.T)
        linear = np.square(slopes).sum(axis=0)
        if not (self._confines and linear.sum() > 0.8 * np.vdot(weighted, deviations) > 0):
            return update
        slopes /= np.sqrt(linear + 1e-300)  # channels may have any units
        if self._model.sigma_name in self._model.space.names:
            row = belief.factor[self._model.space.names.index(self._model.sigma_name)]
            slopes = np.column_stack([slopes, row / np.hypot.reduce(row)])
        return update._replace(belief=filtering.confine(belief, update.belief, slopes))

    def _carefully(self, belief: Gaussian, reading: Readings, tick: int, sharp: bool) -> Update:
        log_likelihood = partial(self._log_likelihood, reading)
        options = self._options
        if options.form == "accept":
            return filtering.accept_reject(
                belief,
                log_likelihood,
                self._setup.rng(tick),
                draws=options.draws or _ACCEPT_DRAWS,
                kappa=options.kappa or 1.0,
                recovery=options.recovery,
            )
        if sharp:
            return filtering.temper(belief, log_likelihood, self.nodes(tick))
        rng, draws = self._setup.rng(tick), options.draws or 0
        return filtering.reweight_many(belief, log_likelihood, rng, self.nodes(tick), draws)

    def _is_straight(
        self, mean: Array, expected: Forecast, reading: Readings, nodes: Nodes
    ) -> bool:
        """Whether the formula is linear over the belief, to well within the noise."""
        deviation = mean - expected.mean
        bend = deviation - nodes.points.dot(deviation * nodes.weights).dot(nodes.points)
        noise = self._noise.variance(expected.mean, expected.sigma, reading.weight)
        return bool(np.square(bend).dot(nodes.weights) < 0.1 * noise)


def _or_junk(before: Gaussian, update: Update, floor: float) -> Update:
    """The Gaussian nearest to: updated if the reading is real, and unchanged if it is junk."""
    log_evidence = float(np.logaddexp(update.log_evidence, floor))
    if not update.log_evidence > floor - _CERTAIN:
        return Update(before, floor, 1.0)
    junk, after = math.exp(floor - log_evidence), update.belief
    belief = Gaussian.blend([before, after], np.array([junk, 1 - junk]))
    return Update(belief, log_evidence, update.share)
