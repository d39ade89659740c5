"""Tracking a model in which some parameters drift and others are steady.

One Gaussian over both cannot hold that how well the drift is known depends on the steady unknowns,
such as a contrast, a learnt sigma or the drift's own rate. So those are held as weighted nodes, and
each node has its own Gaussian over the drifting ones (Rao-Blackwellisation). Where the formula is
linear in them, that is a bank of Kalman filters.

Shapes: J nodes, k drifting coordinates, I inner nodes of each Gaussian.
"""

from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.linear import linear_parameters
from nextshot.algorithms.models.drift import Drift
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.noise import MEAN
from nextshot.algorithms.numerics.arrays import (
    Array,
    Sample,
    effective_share,
    gentle_power,
    normalise,
    resample,
)
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky
from nextshot.algorithms.numerics.quadrature import Nodes, normal_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import record

_SHORT_TRACE = 8  # rows
_CERTAIN = 12.0  # nats above its floor, at which a reading is wholly real


@record
class Bank(NamedTuple):
    steady: Array  # (steady coordinates, J)
    weights: Array  # (J,)
    means: Array  # (J, k)
    covariances: Array  # (J, k, k)

    @staticmethod
    def suits(model: Model) -> bool:
        weighted = model.stream.rejection.form == "weighted"
        return bool(model.drift and model.drift.steady and (weighted or model.space.rates))

    @classmethod
    def of(cls, belief: Gaussian, drift: Drift, particles: Sample | None = None) -> "Bank":
        """With the belief's moments. Given `particles`, the nodes also keep their shape."""
        s, belief = len(drift.steady), belief.reordered([*drift.steady, *drift.drifting])
        white, weights = _nodes(s).points, _nodes(s).weights
        if particles:
            white = particles.points[drift.steady][
                :, resample(particles.weights, weights.size, 0.5)
            ]
            weights = np.full(weights.size, 1 / weights.size)
            white = Gaussian.fit(white, weights).whiten(white)
        points, root = belief.mean[:, None] + belief.factor[:, :s].dot(white), belief.factor[s:, s:]
        covariances = np.tile(root.dot(root.T), (weights.size, 1, 1))
        return cls(points[:s], weights, points[s:].T.copy(), covariances)

    @property
    def is_worn(self) -> bool:
        return effective_share(self.weights) < tuning.BANK_WORN

    def renewed(self) -> "Bank":
        """On new nodes, each of which takes over the filter of the nearest old one."""
        s = len(self.steady)
        fitted = Gaussian.fit(np.vstack([self.steady, self.means.T]), self.weights)
        outer, nodes = Gaussian(fitted.mean[:s], fitted.factor[:s, :s]), _nodes(s)
        # A refit trims a skewed posterior's tail, which would add up to false certainty. A
        # coordinate that is still as wide as its prior has none.
        doubt = 1 + (tuning.BANK_DOUBT - 1) * (1 - np.minimum(outer.factor.diagonal(), 1.0))
        old, new = outer.whiten(self.steady), nodes.points * doubt[:, None]
        parents = (new.T.dot(old) - np.square(old).sum(axis=0) / 2).argmax(axis=1)
        means = self.means[parents] + fitted.factor[s:, :s].dot(new - old[:, parents]).T
        return Bank(outer.place(new), nodes.weights, means, self.covariances[parents])

    def moved(self, narrow: Gaussian, wide: Gaussian, drift: Drift) -> "Bank":
        """With every node's drifting coordinates changed as `narrow`'s were to give `wide`."""
        added = np.maximum(wide.sds**2 - narrow.sds**2, 0.0)[drift.drifting]
        means = self.means + (wide.mean - narrow.mean)[drift.drifting]
        return self._replace(means=means, covariances=self.covariances + np.diag(added))

    def centres(self, drift: Drift) -> Array:
        points = np.empty((len(self.steady) + len(drift), self.weights.size))
        points[drift.steady], points[drift.drifting] = self.steady, self.means.T
        return points

    def gaussian(self, drift: Drift) -> Gaussian:
        centres, k = self.centres(drift), len(drift)
        mean, within = centres.dot(self.weights), np.zeros((len(centres), k))
        within[drift.drifting] = cholesky(
            self.weights.dot(self.covariances.reshape(-1, k * k)).reshape(k, k)
        )
        between = (centres - mean[:, None]) * np.sqrt(self.weights)
        return Gaussian.from_root(mean, np.hstack([between, within]))

    def sample(self, drift: Drift) -> Sample:
        inner = normal_nodes(len(drift), 16 * len(drift), 1.6)
        points = np.repeat(self.centres(drift), inner.weights.size, axis=1)
        kicks = np.einsum("jab,bi->aji", _roots(self.covariances), inner.points)
        points[drift.drifting] += kicks.reshape(len(drift), -1)
        return Sample(points, np.outer(self.weights, inner.weights).ravel())


class BankFilter:
    def __init__(self, model: Model) -> None:
        self._model, self._likelihood, self._drift = model, model.likelihood, model.drift
        names, k = [model.space.names[index] for index in model.drift.drifting], len(model.drift)
        linear = linear_parameters(model.formulas.values(), names)
        in_the_noise = model.noise.names if model.noise else {model.sigma_name}
        steady_noise = in_the_noise.isdisjoint([*names, MEAN])
        self.kalman = model.likelihood.normal and linear == names and steady_noise
        self._inner = normal_nodes(k, 4 * k) if self.kalman else normal_nodes(k, 24 * k * k, 1.6)

    def takes(self, readings: Readings) -> bool:
        """A long trace pins the drift down by itself, so one Gaussian will do, but for a rate."""
        return len(readings) <= _SHORT_TRACE or bool(self._model.space.rates)

    def diffuse(self, bank: Bank, elapsed: float) -> Bank:
        means, covariances = bank.means.copy(), bank.covariances.copy()
        steady = dict(zip(self._drift.steady, bank.steady, strict=True))
        for order, (index, process) in enumerate(self._drift.processes.items()):
            keep, sd = process.keep_and_sd(elapsed, self._drift.rate(index, steady))
            if keep != 1:
                means[:, order] = process.mean + keep * (means[:, order] - process.mean)
                covariances[:, order] *= keep
                covariances[:, :, order] *= keep
            covariances[:, order, order] += sd * sd
        return bank._replace(means=means, covariances=covariances)

    def update(self, bank: Bank, reading: Readings) -> tuple[Bank, float, Forecast] | None:
        """After one row, with its log evidence. None if it is too sharp for the nodes."""
        inner, likelihood, roots = self._inner, self._likelihood, _roots(bank.covariances)
        (mean, sigma), k = self._predict(bank, roots, reading), len(self._drift)
        centres = mean.dot(inner.weights)
        deviations = mean - centres[:, None]
        spreads = np.square(deviations).dot(inner.weights)
        slopes = deviations.dot((inner.points * inner.weights).T)
        sigmas = sigma.sum(axis=1) / sigma.shape[1] if isinstance(sigma, np.ndarray) else sigma
        between, spread = (
            Forecast.of(centres, sigmas, bank.weights),
            float(spreads.dot(bank.weights)),
        )
        typical = likelihood.variance(between.mean, between.sigma, reading.weight)
        bend = spread - np.square(slopes).sum(axis=1).dot(bank.weights)
        if not between.spread < 4 * (typical + spread):
            return None
        if self.kalman or (spread > typical and bend < 0.3 * typical + 0.02 * spread):
            real, shifts, shapes = self._in_line(
                Forecast(centres, spreads, sigmas), slopes, reading
            )
        elif spread < 6 * typical:
            real, shifts, shapes = self._by_weights(likelihood.log_density(mean, sigma, reading))
            if k > 1 and bend < 0.2 * spread:
                shifts, shapes = _along(slopes, shifts, shapes)
        else:
            return None

        either = self._model.outliers.mix(real, reading)
        weights, log_evidence = normalise(np.log(bank.weights) + either)
        if effective_share(weights) < tuning.BANK_WORN / 4:  # the few left would be too sure
            power = gentle_power(either, np.log(bank.weights), 1.0)
            weights = normalise(np.log(bank.weights) + power * either)[0]
        change = shapes - np.eye(shifts.shape[1])
        if not real.min() > reading.floor + _CERTAIN:
            # Each Gaussian is the nearest to: updated if the reading is real, else unchanged.
            chance = np.exp(np.fmax(real - either, -np.inf))[:, None, None]
            change = np.where(chance > 0, chance * (change + (1 - chance) * _outer(shifts)), 0.0)
            shifts = np.where(chance[:, 0] > 0, chance[:, 0] * shifts, 0.0)
        means = bank.means + (roots * shifts[:, None]).sum(axis=2)
        covariances = bank.covariances + (
            roots * change * roots if k == 1 else roots @ change @ roots.mT
        )
        expected = between._replace(spread=between.spread + spread)
        return Bank(bank.steady, weights, means, covariances), log_evidence, expected

    def _predict(self, bank: Bank, roots: Array, reading: Readings) -> tuple[Array, Any]:
        """At each node's inner nodes, (J, I); and a learnt sigma, which broadcasts to that."""
        model, drift = self._model, self._drift
        drifting = bank.means.T[:, :, None] + np.einsum("jab,bi->aji", roots, self._inner.points)
        points = dict(
            zip(drift.steady + drift.drifting, [*bank.steady[:, :, None], *drifting], strict=True)
        )
        values = model.space.values(points)
        settings = dict(zip(model.setting_names, reading.settings, strict=True))
        mean = model.respond(values | settings, drifting.shape[1:])[int(reading.channel)]
        return mean, model.sigma(values, reading, mean)

    def _in_line(
        self, each: Forecast, slopes: Array, reading: Readings
    ) -> tuple[Array, Array, Array]:
        """Kalman's update of each node, in its whitened coordinates, and the log likelihood."""
        together = self._likelihood.variance(each.mean, each.sigma, reading.weight, each.spread)
        shifts = slopes * ((reading.value - each.mean) / together)[:, None]
        shapes = np.eye(slopes.shape[1]) - _outer(slopes) / together[:, None, None]
        return each.log_density(reading, self._likelihood), shifts, shapes

    def _by_weights(self, log_likelihoods: Array) -> tuple[Array, Array, Array]:
        """The weighted rejection filter's update of each node, as `_in_line` gives it."""
        points = self._inner.points.T
        log_likelihoods = np.fmax(log_likelihoods, -1e300)  # a NaN rules out only its own point
        top = log_likelihoods.max(axis=1)
        weights = np.exp(log_likelihoods - top[:, None]) * self._inner.weights
        totals = weights.sum(axis=1)
        weights /= totals[:, None]
        shifts = weights.dot(points)
        shapes = np.tensordot(weights, _outer(points), 1) - _outer(shifts)
        # A node that the reading all but rules out must still keep some width.
        return top + np.log(totals), shifts, shapes + 1e-6 * np.eye(points.shape[1])


def _nodes(dimension: int) -> Nodes:
    return normal_nodes(
        dimension, 2 * round(tuning.BANK_NODES / 2 * min(max(dimension, 2), 4 + dimension / 2)), 2.0
    )


def _along(slopes: Array, shifts: Array, shapes: Array) -> tuple[Array, Array]:
    """The updates within each node's slope alone: see `rejection_filter.confine`."""
    onto = _outer(slopes) / (np.square(slopes).sum(axis=1)[:, None, None] + 1e-300)
    identity = np.eye(slopes.shape[1])
    return np.einsum("jab,jb->ja", onto, shifts), identity + onto @ (shapes - identity) @ onto


def _outer(rows: Array) -> Array:
    return np.asarray(rows[:, :, None] * rows[:, None, :])


def _roots(covariances: Array) -> Array:
    if covariances.shape[1] == 1:
        return np.sqrt(np.abs(covariances))
    variances, axes = np.linalg.eigh(covariances)
    return np.asarray(axes * np.sqrt(np.abs(variances))[:, None, :])
