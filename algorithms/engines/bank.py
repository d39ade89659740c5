"""Tracking a model in which some parameters drift and others are steady.

One Gaussian over both cannot hold that how well the drift is known depends on the steady unknowns,
such as a contrast, a learnt sigma or the drift's own rate. So those are held as weighted nodes, and
each node has its own Gaussian over the drifting ones (Rao-Blackwellisation). Where the formula is
linear in them, that is a bank of Kalman filters.

Shapes: J nodes, k drifting coordinates, I inner nodes of each Gaussian.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.linear import linear_parameters
from nextshot.algorithms.models.drift import Drift
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import (
    Array,
    Sample,
    effective_share,
    gentle_power,
    normalise,
    resample,
)
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky
from nextshot.algorithms.numerics.quadrature import normal_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import record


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
        nodes = normal_nodes(s, max(2 * round(tuning.BANK_NODES / 2), 64 * s), 1.6)
        white, weights = nodes.points, nodes.weights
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

    def renewed(self, rng: np.random.Generator) -> "Bank":
        """Evenly weighted nodes near their parents, with the same moments (Liu and West)."""
        s, count = self.steady.shape
        fitted = Gaussian.fit(np.vstack([self.steady, self.means.T]), self.weights)
        outer = Gaussian(fitted.mean[:s], fitted.factor[:s, :s])
        parents, even = resample(self.weights, count, rng.random()), np.full(count, 1 / count)
        old, jitter = outer.whiten(self.steady[:, parents]), tuning.BANK_JITTER
        new = math.sqrt(1 - jitter**2) * old + jitter * rng.standard_normal(old.shape)
        new = Gaussian.fit(new, even).whiten(new)
        means = self.means[parents] + fitted.factor[s:, :s].dot(new - old).T
        return Bank(outer.place(new), even, means, self.covariances[parents])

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
        mean, between = Gaussian.fit(self.centres(drift), self.weights)
        within = np.zeros((len(mean), len(drift)))
        within[drift.drifting] = cholesky(np.einsum("j,jab->ab", self.weights, self.covariances))
        return Gaussian.from_root(mean, np.hstack([between, within]))

    def sample(self, drift: Drift) -> Sample:
        inner, count = normal_nodes(len(drift), 4 * self.weights.size), self.weights.size
        white = inner.points[:, np.random.default_rng(0).permutation(4 * count)]
        kicks = np.einsum("jab,bij->aij", _roots(self.covariances), white.reshape(-1, 4, count))
        points = np.tile(self.centres(drift), 4)
        points[drift.drifting] += kicks.reshape(len(drift), -1)
        return Sample(points, np.tile(self.weights / 4, 4))


class BankFilter:
    def __init__(self, model: Model) -> None:
        self._model, self._likelihood, self._drift = model, model.likelihood, model.drift
        names, k = [model.space.names[index] for index in model.drift.drifting], len(model.drift)
        linear = linear_parameters(model.formulas.values(), names)
        self._kalman = model.likelihood.normal and linear == names and model.sigma_name not in names
        self._inner = normal_nodes(k, 4 * k) if self._kalman else normal_nodes(k, 24 * k * k, 1.6)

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
        mean, sigma = self._predict(bank, roots, reading)
        centres = mean.dot(inner.weights)
        deviations = mean - centres[:, None]
        spreads = np.square(deviations).dot(inner.weights)
        slopes = deviations.dot((inner.points * inner.weights).T)
        sigmas = sigma.mean(axis=1) if isinstance(sigma, np.ndarray) else sigma
        between, spread = (
            Forecast.of(centres, sigmas, bank.weights),
            float(spreads.dot(bank.weights)),
        )
        typical = likelihood.variance(between.mean, between.sigma, reading.weight)
        bend = spread - np.square(slopes).sum(axis=1).dot(bank.weights)
        if not between.spread < 4 * (typical + spread):
            return None
        if self._kalman or (spread > typical and bend < 0.3 * typical + 0.02 * spread):
            real, shifts, shapes = self._in_line(
                Forecast(centres, spreads, sigmas), slopes, reading
            )
        elif spread < 6 * typical:
            real, shifts, shapes = self._by_weights(likelihood.log_density(mean, sigma, reading))
            if len(self._drift) > 1 and bend < 0.2 * spread:
                shifts, shapes = _along(slopes, shifts, shapes)
        else:
            return None

        either = np.logaddexp(np.fmax(real, -np.inf), reading.floor)
        weights, log_evidence = normalise(np.log(bank.weights) + either)
        if effective_share(weights) < tuning.BANK_WORN / 4:  # the few left would be too sure
            power = gentle_power(either, np.log(bank.weights), 1.0)
            weights = normalise(np.log(bank.weights) + power * either)[0]
        # Each node's Gaussian is the nearest to: updated if the reading is real, else unchanged.
        chance = np.exp(np.fmax(real - either, -np.inf))[:, None]
        shifts = np.where(chance > 0, shifts, 0.0)
        change = shapes - np.eye(shifts.shape[1]) + (1 - chance[:, :, None]) * _outer(shifts)
        change = np.where(chance[:, :, None] > 0, chance[:, :, None] * change, 0.0)
        means = bank.means + np.einsum("jab,jb->ja", roots, chance * shifts)
        covariances = bank.covariances + np.einsum("jab,jbc,jdc->jad", roots, change, roots)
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
        return mean, model.sigma(values, reading)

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
