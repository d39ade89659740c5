"""Tracking a model in which some parameters drift and others are steady.

One Gaussian over both cannot hold that how well the drift is known depends on the steady
parameters, such as a contrast or a learnt sigma. That biases them, ever more surely as readings add
up. So the steady coordinates are held as weighted nodes, and each node has its own Gaussian over
the drifting ones (Rao-Blackwellisation). The nodes are laid anew only when few of them still count.

Shapes: J nodes, k drifting coordinates, I inner nodes of each Gaussian.
"""

from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms.engines.base import Forecast, Setup, forecast
from nextshot.algorithms.numerics.arrays import Array, effective_share, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky
from nextshot.algorithms.numerics.quadrature import normal_nodes, usual_count
from nextshot.algorithms.readings.rows import Readings

MOST_ROWS = 8  # a longer trace pins the drift down by itself, and one Gaussian will do
_WORN = 0.25  # the effective share of the nodes below which they are laid anew
_LEARNT, _DOUBT = 0.5, 1.12  # of the prior's sd; a factor on the sd
_GENTLE = 0.5  # the effective share that one reading must leave


class Bank(NamedTuple):
    steady: Array  # (steady coordinates, J)
    weights: Array  # (J,)
    means: Array  # (J, k)
    covariances: Array  # (J, k, k)

    @classmethod
    def of(cls, belief: Gaussian, steady: int) -> "Bank":
        nodes = normal_nodes(steady, max(usual_count(steady), 128 * min(steady, 3)), 1.6)
        points = belief.mean[:, None] + belief.factor[:, :steady].dot(nodes.points)
        root = belief.factor[steady:, steady:]
        covariances = np.tile(root.dot(root.T), (nodes.weights.size, 1, 1))
        return cls(points[:steady], nodes.weights, points[steady:].T.copy(), covariances)

    @property
    def is_worn(self) -> bool:
        return effective_share(self.weights) < _WORN

    def retired(self) -> Gaussian:
        """The Gaussian to lay new nodes from. It is a little wider in what has been learnt.

        On a curved ridge, each refit trims the ends. Left alone, that would add up to certainty.
        """
        mean, factor = self.gaussian()
        factor[:, np.flatnonzero(np.diag(factor)[: len(self.steady)] < _LEARNT)] *= _DOUBT
        return Gaussian(mean, factor)

    def gaussian(self) -> Gaussian:
        fitted = Gaussian.fit(np.vstack([self.steady, self.means.T]), self.weights)
        root = fitted.factor[len(self.steady) :, len(self.steady) :]
        within = np.tensordot(self.weights, self.covariances, 1)
        root[:] = cholesky(root.dot(root.T) + within)
        return fitted


class BankFilter:
    def __init__(self, setup: Setup) -> None:
        self._model, self._noise = setup.model, setup.model.noise
        self._walks = list(setup.drift.walks.values())
        self._inner = normal_nodes(len(self._walks), 24 * len(self._walks) ** 2, 1.6)

    def diffuse(self, bank: Bank, elapsed: float) -> Bank:
        keep, sds = np.array([walk.keep_and_sd(elapsed) for walk in self._walks]).T
        centres = np.array([walk.mean for walk in self._walks])
        return bank._replace(
            means=bank.means + (1 - keep) * (centres - bank.means),
            covariances=bank.covariances * np.outer(keep, keep) + np.diag(sds**2),
        )

    def update(self, bank: Bank, reading: Readings) -> tuple[Bank, float, Forecast] | None:
        """After one row, with its log evidence. None if it is too sharp for the nodes."""
        inner, noise = self._inner, self._noise
        roots = _roots(bank.covariances)
        mean, sigma = self._predict(bank, roots, reading)
        joint = (bank.weights[:, None] * inner.weights).ravel()
        every_sigma: Any = sigma if sigma is None else np.broadcast_to(sigma, mean.shape)
        expected = forecast(mean.ravel(), sigma if sigma is None else np.ravel(every_sigma), joint)

        centres = mean.dot(inner.weights)
        deviations = mean - centres[:, None]
        spreads = np.square(deviations).dot(inner.weights)
        slopes = deviations.dot((inner.points * inner.weights).T)
        typical = noise.variance(expected.mean, expected.sigma, reading.weight)
        spread = spreads.dot(bank.weights)
        bend = spread - np.square(slopes).sum(axis=1).dot(bank.weights)
        if spread > typical and bend < 0.3 * typical + 0.02 * spread:
            sigmas = sigma if sigma is None else np.dot(every_sigma, inner.weights)
            real, shifts, shapes = self._in_line(
                Forecast(centres, spreads, sigmas), slopes, reading
            )
        elif spread < 6 * typical:
            real, shifts, shapes = self._by_weights(noise.log_likelihood(mean, sigma, reading))
            if len(self._walks) > 1 and bend < 0.2 * spread:
                shifts, shapes = _along(slopes, shifts, shapes)
        else:
            return None

        either = noise.or_junk(real, reading)
        weights, log_evidence = normalise(np.log(bank.weights) + either)
        if effective_share(weights) < _GENTLE * effective_share(bank.weights):
            return None
        # Each node's Gaussian is the nearest to: updated if the reading is real, else unchanged.
        chance = np.exp(np.fmax(real - np.logaddexp(real, noise.floor(reading)), -np.inf))[:, None]
        shifts = np.where(chance > 0, shifts, 0.0)
        change = shapes - np.eye(shifts.shape[1]) + (1 - chance[:, :, None]) * _outer(shifts)
        change = np.where(chance[:, :, None] > 0, chance[:, :, None] * change, 0.0)
        means = bank.means + np.einsum("jab,jb->ja", roots, chance * shifts)
        covariances = bank.covariances + np.einsum("jab,jbc,jdc->jad", roots, change, roots)
        return Bank(bank.steady, weights, means, covariances), log_evidence, expected

    def _predict(self, bank: Bank, roots: Array, reading: Readings) -> tuple[Array, Any]:
        """At each node's inner nodes, (J, I); and a learnt sigma, which broadcasts to that."""
        drifting = bank.means.T[:, :, None] + roots.transpose(1, 0, 2).dot(self._inner.points)
        values = self._model.space.values([*bank.steady[:, :, None], *drifting])
        settings = dict(zip(self._model.setting_names, reading.settings, strict=True))
        mean = self._model.respond(values | settings, drifting.shape[1:])[int(reading.channel)]
        return mean, self._model.sigma(values, reading)

    def _in_line(
        self, each: Forecast, slopes: Array, reading: Readings
    ) -> tuple[Array, Array, Array]:
        """Kalman's update of each node, in its whitened coordinates, and the log likelihood."""
        noise = self._noise
        alone = noise.variance(each.mean, each.sigma, reading.weight)
        together = noise.variance(each.mean, each.sigma, reading.weight, each.spread)
        real = noise.log_likelihood(each.as_if_certain(reading, noise), each.sigma, reading)
        shifts = slopes * ((reading.value - each.mean) / together)[:, None]
        shapes = np.eye(slopes.shape[1]) - _outer(slopes) / together[:, None, None]
        return real + 0.5 * np.log(alone / together), shifts, shapes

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
