"""The linear-Gaussian problem that gives the evidence and the posterior of any account of the data.

    y = g·x + Σ loading·chain + Σ term·coefficient + noise

Chains are drifts and slow noises, and are integrated out first. The noise's variance, which also
scales the chains and the coefficients, is then set to its likeliest value.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms.audit.bins import Bins, Indices
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.markov import Integrated, integrate

WALK = 0.0  # the memory under which a loading's random walks are added into one chain
_JITTER = 1e-12


class Additions(NamedTuple):
    """To the config as written. Arrays have the versions that are weighed together first."""

    chains: Mapping[tuple[int, float], tuple[Any, Any]] = {}  # by loading and memory: keeps, steps
    terms: Mapping[int, Any] = {}  # by column: the prior sd of its coefficient

    def plus(self, other: "Additions") -> "Additions":
        chains = dict(self.chains)
        for key, (keeps, steps) in other.chains.items():
            chains[key] = keeps, steps + chains.get(key, (1.0, 0.0))[1]
        return Additions(chains, {**self.terms, **other.terms})


class Fit:
    """Of V versions. The unknowns are x at the start, then the terms' coefficients."""

    def __init__(self, problem: "Problem", added: Additions, scale: float | None) -> None:
        added, d = problem.declared.plus(added), len(problem.centre)
        self._problem, self._loadings = problem, [loading for loading, _ in added.chains]
        gram, self._chains = problem.reduced(added, [*range(d), *added.terms, -1])
        sds = np.transpose(np.broadcast_arrays(*added.terms.values(), np.ones(len(gram))))[:, :-1]
        gram, each = np.broadcast_to(gram, (len(sds), *gram.shape[1:])), np.arange(len(gram[0]) - 1)
        jitter = _JITTER * problem.bins.gram.diagonal()[[*range(d), *added.terms]]
        self.scales = np.full(len(sds), scale or 1.0)
        for _ in range(1 if scale else 2):  # the prior on x does not scale with the noise
            used, precision = self.scales, gram[:, :-1, :-1].copy()
            precision[:, each, each] += np.hstack([np.outer(used, [1.0] * d), sds**-2.0]) + jitter
            pull = gram[:, :-1, -1].copy()
            pull[:, :d] += np.outer(used, problem.centre)
            self._inverse = np.linalg.inv(precision)
            self._best = (self._inverse @ pull[:, :, None])[:, :, 0]
            squares = gram[:, -1, -1] + used * problem.centre.dot(problem.centre)
            squares = np.maximum(squares - (self._best * pull).sum(axis=1), 0.0)
            if not scale:
                self.scales = np.maximum(squares / problem.freedom, problem.least_scale)
        log_evidences = (
            -0.5 * (squares / self.scales + problem.freedom * np.log(self.scales))
            - 0.5 * np.linalg.slogdet(precision)[1]
            - np.log(sds).sum(axis=1)
            + (self._chains.log_volume if self._chains else 0.0)
        )
        self.log_evidences: Array = np.fmax(log_evidences, -1e300)

    def posteriors(self) -> tuple[Array, Array]:
        """The means and covariances of x as it is now, then the coefficients."""
        means, covariances, size = self._best, self._inverse, self._best.shape[1]
        if self._chains:
            onto = np.equal.outer(range(size), self._loadings) * 1.0
            onto[len(self._problem.centre) :] = 0.0
            pull, root = onto @ self._chains.pull, onto @ self._chains.root
            through = np.eye(size) - pull[:, :, :-1]
            means = (through @ means[:, :, None])[:, :, 0] + pull[:, :, -1]
            covariances = through @ covariances @ through.mT + root @ root.mT
        return means, covariances * self.scales[:, None, None]


class Problem:
    """`centre` is the prior's mean, from the origin, and `declared` the drifts of the config."""

    def __init__(self, bins: Bins, centre: Array, declared: Additions, least_scale: float) -> None:
        self.bins, self.centre, self.declared = bins, centre, declared
        self.least_scale, self.freedom = least_scale, bins.kept - len(centre)

    def fit(self, added: Additions, scale: float | None = None) -> Fit:
        return Fit(self, added, scale)

    def stepped(self, added: Additions, index: int, places: Indices) -> Array:
        """The Gram matrix of a step at each of these bins, and y, with all else integrated out."""
        added, bins, d = self.declared.plus(added), self.bins, len(self.centre)
        after = np.arange(len(bins.rows))[:, None] >= places
        products = bins.products[:, :, index, None] * after[:, None]
        across = after.T @ bins.products[:, index]
        among = across[np.maximum.outer(*[np.arange(len(places))] * 2), index]
        wider = bins._replace(
            products=np.concatenate([bins.products, products], axis=2),
            gram=np.block([[bins.gram, across.T], [across, among]]),
        )
        known, y = [*range(d), *added.terms], len(bins.gram) - 1
        columns = [*known, *range(y + 1, len(wider.gram)), y]
        gram = Problem(wider, self.centre, self.declared, 1.0).reduced(added, columns)[0][0]
        priors = [1.0] * d + [float(sd[0]) ** -2 for sd in added.terms.values()]
        inner = gram[: len(known), : len(known)] + np.diag(
            priors + _JITTER * gram.diagonal()[: len(known)]
        )
        outer = gram[: len(known), len(known) :]
        return np.asarray(
            gram[len(known) :, len(known) :] - outer.T @ np.linalg.solve(inner, outer)
        )

    def reduced(self, added: Additions, columns: list[int]) -> tuple[Array, Integrated | None]:
        """Each version's Gram matrix of these columns, once its chains are integrated out."""
        gram = self.bins.gram[np.ix_(columns, columns)][None]
        if not added.chains:
            return gram, None
        loadings = [loading for loading, _ in added.chains]
        products = self.bins.products[:, loadings]
        parts = [part for chain in added.chains.values() for part in chain]
        both = np.stack(np.broadcast_arrays(*parts, self.bins.rows[None]), axis=2)
        chains = integrate(
            products[:, :, loadings], products[:, :, columns], both[..., :-1:2], both[..., 1::2]
        )
        return gram - chains.explained, chains
