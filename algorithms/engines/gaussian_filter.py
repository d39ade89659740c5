"""The rejection filter applied to a model's readings: junk, traces and constraints included."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import Nodes, crossed_nodes, turned_nodes, usual_count
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers import rejection_filter as filtering
from nextshot.algorithms.samplers.rejection_filter import Update

_ACCEPT_DRAWS = 2000
_REACH = 1.4  # of the nodes into the tails
_ODD, _ODD_BIT = 9.0, 5.0  # squared residuals that may mean a slip; one bit cannot say as much
_CERTAIN = 12.0  # nats: past this, a reading is wholly real or wholly junk
_IMPOSSIBLE = -1e300  # in place of NaN, where the formula is undefined


class Step(NamedTuple):
    belief: Gaussian
    log_evidence: float
    share: float  # of the nodes that were effective
    forecast: Forecast
    trusted: bool = True  # False if a sharp reading met a curved formula: there may be new modes


class GaussianFilter:
    """Holds no belief: `step` takes a Gaussian and returns the next."""

    def __init__(
        self, model: Model, rng: Callable[..., np.random.Generator], alone: bool = False
    ) -> None:
        """If `alone`, it has no particles to fall back on, whatever the engine."""
        self.model, self._likelihood, self._rng = model, model.likelihood, rng
        self._options = model.stream.rejection
        dimension, drifting = model.space.dimension, len(model.drift)
        draws = min(self._options.draws or 0, filtering.BATCH)
        self._has_fallback = model.stream.engine == "auto" and not alone
        if 0 < drifting < dimension:
            self._nodes = crossed_nodes(model.drift.steady, model.drift.drifting, draws, _REACH)
        else:
            solved = self._has_fallback and not drifting  # so errors do not last
            count = draws or min(usual_count(dimension), 32 + 32 * dimension if solved else 10**6)
            self._nodes = turned_nodes(dimension, max(count, 4 * dimension), _REACH)
        weighted = self._options.form == "weighted"
        self._plain = weighted and (self._options.draws or 0) <= filtering.BATCH
        self._guards_slips, self._confines = drifting > 0 and weighted, drifting > 1
        # Nodes on a line are dense, so they stay accurate under a sharper reading.
        self._least_share = 0.25 if dimension == 1 else 0.45 if drifting == 1 else 0.6

    def nodes(self, tick: int) -> Nodes:
        return self._nodes[tick % len(self._nodes)]

    def step(self, belief: Gaussian, readings: Readings, tick: int, rough: bool = False) -> Step:
        """`tick` counts the rows before these. If `rough`, a sharp reading is taken as linear."""
        nodes = self.nodes(tick)
        mean, real, expected = self._look(belief, readings, nodes)
        if rough and not readings.single:  # the next climb takes it in
            either = np.fmax(expected.log_density(readings, self._likelihood), readings.floor)
            return Step(belief, float(either.sum()), 1.0, expected)
        if not readings.single:
            return self._trace(belief, readings, tick, real, mean, expected)

        floor, trusted = readings.floor, True
        real = np.fmax(real, _IMPOSSIBLE)
        update = filtering.reweight(belief, nodes, real)
        sharp = update.share < self._least_share
        if sharp or not self._plain:
            if real.max() < floor and not expected.surprise(readings, self._likelihood) < 50:
                return Step(belief, floor, 1.0, expected)
            trusted = not sharp or self._is_straight(mean, expected, readings, nodes)
            if rough or (not trusted and self._has_fallback):
                return self._linearised(belief, readings, nodes, mean, expected)._replace(
                    trusted=trusted
                )
            update = self._carefully(belief, readings, tick, sharp)
        if self._confines:
            update = self._confined(belief, update, mean - expected.mean, nodes)
        if update.log_evidence < floor + _CERTAIN:
            update = _or_junk(belief, update, floor)
        step = Step(*update, expected, trusted)
        if self.may_have_slipped(expected, readings):
            return self.allowing_a_slip(belief, readings, tick, step)
        return step

    def may_have_slipped(self, expected: Forecast, reading: Readings) -> bool:
        odd = _ODD_BIT if self._likelihood.outcomes(reading.weight) == 2 else _ODD
        return self._guards_slips and expected.surprise(reading, self._likelihood) > odd

    def allowing_a_slip(self, belief: Gaussian, reading: Readings, tick: int, step: Step) -> Step:
        """`step`, blended with the chance that the drifting coordinates are much further off.

        Where the formula is curved, a filter can slip by a fringe and stay confident. A reading
        that surprises it is then the only sign, and widens it enough to find its way back.
        """
        reach, drifting = np.zeros(len(belief.mean)), self.model.drift.drifting
        reach[drifting] = tuning.SLIP_SDS * belief.sds[drifting]
        wide, nodes = belief.blurred(reach), self.nodes(tick)
        mean, real, expected = self._look(wide, reading, nodes)
        if self._is_straight(mean, expected, reading, nodes):
            return step
        slipped = filtering.reweight(wide, nodes, self.model.outliers.mix(real, reading))
        odds = np.array([step.log_evidence, slipped.log_evidence + math.log(tuning.SLIP_CHANCE)])
        return step._replace(
            belief=Gaussian.blend([step.belief, slipped.belief], normalise(odds)[0])
        )

    def _look(
        self, belief: Gaussian, readings: Readings, nodes: Nodes
    ) -> tuple[Array, Array, Forecast]:
        """At each node, the prediction and the log likelihood if real; and their forecast."""
        values = self.model.space.values(belief.place(nodes.points))
        mean = self.model.predict(values, readings, nodes.weights.size)
        sigma = self.model.sigma(values, readings, mean)
        real = self._likelihood.log_density(mean, sigma, readings)
        return mean, real, Forecast.of(mean, sigma, nodes.weights)

    def _linearised(
        self, belief: Gaussian, reading: Readings, nodes: Nodes, mean: Array, expected: Forecast
    ) -> Step:
        """Kalman's update, in which the formula's curvature counts as noise."""
        slopes = nodes.points.dot((mean - expected.mean) * nodes.weights)
        variance = self._likelihood.variance(expected.mean, expected.sigma, reading.weight)
        variance += expected.spread
        if not np.isfinite(slopes.sum()):
            return Step(belief, reading.floor, 1.0, expected)
        gain = 1 / (variance + math.sqrt(variance * max(variance - slopes.dot(slopes), 0.0)))
        root = np.eye(len(slopes)) - gain * np.outer(slopes, slopes)
        inner = Gaussian.from_root(slopes * (reading.value - expected.mean) / variance, root)
        return Step(
            belief.nested(inner), expected.log_density(reading, self._likelihood), 1.0, expected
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
        joint = self.model.outliers.mix(real, readings).sum(axis=0)
        update = filtering.reweight(belief, self.nodes(tick), joint)
        noise = self._likelihood.variance(expected.mean, expected.sigma, readings.weight)
        if self._plain and update.share > 0.7 and not (expected.spread > noise).any():
            return Step(
                *self._confined(belief, update, mean - expected.mean, self.nodes(tick)), expected
            )
        log_evidence, share, trusted = 0.0, 1.0, True
        for half in readings.split(math.ceil(len(readings) / 2)):
            part = self.step(belief, half, tick)
            belief, tick = part.belief, tick + len(half)
            log_evidence += part.log_evidence
            share, trusted = min(share, part.share), trusted and part.trusted
        return Step(belief, log_evidence, share, expected, trusted)

    def _log_likelihood(self, reading: Readings, points: Array) -> Array:
        space = self.model.space
        real = self.model.log_likelihood(space.values(points), reading, points.shape[1])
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
        for row in belief.factor[self.model.noise_coordinates]:
            slopes = np.column_stack([slopes, row / np.hypot.reduce(row)])
        return update._replace(belief=filtering.confine(belief, update.belief, slopes))

    def _carefully(self, belief: Gaussian, reading: Readings, tick: int, sharp: bool) -> Update:
        log_likelihood = partial(self._log_likelihood, reading)
        options = self._options
        if options.form == "accept":
            return filtering.accept_reject(
                belief,
                log_likelihood,
                self._rng(tick),
                draws=options.draws or _ACCEPT_DRAWS,
                kappa=options.kappa or 1.0,
                recovery=options.recovery,
            )
        if sharp:
            return filtering.temper(belief, log_likelihood, self.nodes(tick))
        rng, draws = self._rng(tick), options.draws or 0
        return filtering.reweight_many(belief, log_likelihood, rng, self.nodes(tick), draws)

    def _is_straight(
        self, mean: Array, expected: Forecast, reading: Readings, nodes: Nodes
    ) -> bool:
        """Whether the formula is linear over the belief, to well within the noise."""
        deviation = mean - expected.mean
        bend = deviation - nodes.points.dot(deviation * nodes.weights).dot(nodes.points)
        noise = self._likelihood.variance(expected.mean, expected.sigma, reading.weight)
        return bool(np.square(bend).dot(nodes.weights) < 0.1 * noise)


def _or_junk(before: Gaussian, update: Update, floor: float) -> Update:
    """The Gaussian nearest to: updated if the reading is real, and unchanged if it is junk."""
    log_evidence = float(np.logaddexp(update.log_evidence, floor))
    if not update.log_evidence > floor - _CERTAIN:
        return Update(before, floor, 1.0)
    junk, after = math.exp(floor - log_evidence), update.belief
    belief = Gaussian.blend([before, after], np.array([junk, 1 - junk]))
    return Update(belief, log_evidence, update.share)
