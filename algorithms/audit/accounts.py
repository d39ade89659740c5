"""Weighs accounts of the data: the config as written, and the config with some flaws.

The search is stepwise. It adds the flaw with the best posterior odds for as long as they are above
even, and each time looks again at those added before. Every account met on the way is kept, and
those that are not far behind the best share the probability (Occam's window).
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.flaws import Flaw
from nextshot.algorithms.audit.problem import Additions, Fit, Problem
from nextshot.algorithms.numerics.arrays import Array, normalise

_COARSE = math.log(2.5)  # between sizes, at first
_FINE = 11  # sizes, where the evidence is
_FINEST = 1.08  # ratio between them
_RELEVANT = 7.0  # nats below the best size
_MOST_FLAWS = 3
_MOST_REFINED = 3  # flaws at each step


class Choice(NamedTuple):
    """A flaw, with the posterior of its size on a grid."""

    flaw: Flaw
    sizes: Array
    weights: Array
    scales: Array  # of the noise's variance at each size, which scales the flaw's own too
    log_penalty: float  # its prior odds, and what it costs to have needed its best size

    @property
    def best(self) -> int:
        return int(self.weights.argmax())

    @property
    def additions(self) -> Additions:
        return self.flaw.additions(self.sizes[[self.best]])

    @property
    def true_sizes(self) -> Array:
        return self.sizes * np.sqrt(self.scales)


class Account:
    """`added` has a version for each size of its last flaw; the others have their best sizes."""

    def __init__(
        self, choices: tuple[Choice, ...], added: Additions, fit: Fit, weights: Array
    ) -> None:
        self.choices, self._added, self._weights = choices, added, weights
        self.log_odds = fit.log_evidences[weights.argmax()] + sum(c.log_penalty for c in choices)
        self._posteriors: tuple[Array, Array] | None = None
        self.scale = float(weights.dot(fit.scales))

    def posterior(self, problem: Problem) -> tuple[Array, Array]:
        """The mean and covariance of x from the origin, and then of each term's coefficient."""
        self._posteriors = self._posteriors or problem.fit(self._added).posteriors()
        means, covariances = self._posteriors
        mean = self._weights.dot(means)
        between = (means - mean).T * self._weights @ (means - mean)
        return mean, np.tensordot(self._weights, covariances, 1) + between


def account_of(problem: Problem, choices: Iterable[Choice]) -> Account:
    choices = tuple(choices)
    return Account(choices, added := together(choices), problem.fit(added), np.ones(1))


def together(choices: Iterable[Choice]) -> Additions:
    return reduce(Additions.plus, (each.additions for each in choices), Additions())


class Search:
    """`candidates` gives the flaws that are worth a try beside an account's own, and `kin` those
    that are worth one wherever the data favour a candidate."""

    def __init__(
        self,
        problem: Problem,
        candidates: Callable[[Account], list[Flaw]],
        kin: Callable[[Account, Flaw], list[Flaw]],
    ) -> None:
        self._kin = kin
        self._problem, self._met = problem, dict[frozenset[Flaw], Account]()
        best = self.as_written = self._keep(account_of(problem, ()))
        while len(best.choices) < _MOST_FLAWS:
            taken = {each.flaw.key for each in best.choices}
            larger = self._extend(
                best, [each for each in candidates(best) if each.key not in taken]
            )
            if larger is best:
                break
            best, grown = self._reconsider(larger), len(best.choices)
            if len(best.choices) <= grown:
                break
        met = sorted(self._met.values(), key=lambda each: -each.log_odds)
        least = met[0].log_odds + math.log(tuning.OCCAM_WINDOW)
        self.accounts = [each for each in met if each.log_odds >= least]  # the best first
        self.probabilities = normalise(np.array([each.log_odds for each in self.accounts]))[0]

    def _extend(self, base: Account, flaws: list[Flaw]) -> Account:
        """The best of the account itself, and it with one more of these flaws or their variants."""
        rough = [_weigh(self._problem, base, flaw, _coarse(flaw)) for flaw in flaws]
        best = base
        for index in np.argsort([-each.log_odds for each in rough])[:_MOST_REFINED]:
            if rough[index].log_odds > base.log_odds + math.log(tuning.OCCAM_WINDOW):
                others = [
                    _weigh(self._problem, base, x, _coarse(x))
                    for x in self._kin(base, flaws[index])
                ]
                ranked = sorted([rough[index], *others], key=lambda each: -each.log_odds)
                for each in ranked[:_MOST_REFINED]:
                    if _may_matter(each, best):
                        found = self._keep(_refine(self._problem, base, each))
                        best = max(best, found, key=lambda each: each.log_odds)
        return best

    def _reconsider(self, best: Account) -> Account:
        for earlier in best.choices[:-1]:
            rest = [each for each in best.choices if each.flaw != earlier.flaw]
            self._met.pop(frozenset(each.flaw for each in best.choices), None)
            best = self._extend(self._keep(account_of(self._problem, rest)), [earlier.flaw.first])
        return best

    def _keep(self, account: Account) -> Account:
        self._met[frozenset(each.flaw for each in account.choices)] = account
        return account


def size_of(problem: Problem, base: Account, flaw: Flaw) -> Choice:
    """The posterior of a flaw's size, if the account has it."""
    return _refine(problem, base, _weigh(problem, base, flaw, _coarse(flaw))).choices[-1]


def _refine(problem: Problem, base: Account, account: Account) -> Account:
    """With grids of its last flaw's size that close in, until one resolves the peak."""
    flaw, sizes, weights, _, _ = account.choices[-1]
    while len(sizes) > 1:
        inside = np.flatnonzero(weights > weights.max() * math.exp(-_RELEVANT))
        first, last = max(inside[0] - 1, 0), min(inside[-1] + 1, len(sizes) - 1)
        if last - first > 0.7 * _FINE or sizes[1] < _FINEST * sizes[0]:
            break
        account = _weigh(problem, base, flaw, np.geomspace(sizes[first], sizes[last], _FINE))
        _, sizes, weights, _, _ = account.choices[-1]
    return account


def _weigh(problem: Problem, base: Account, flaw: Flaw, sizes: Array) -> Account:
    fit = problem.fit(added := together(base.choices).plus(flaw.additions(sizes)))
    weights, total = normalise(fit.log_evidences + flaw.log_masses(sizes))
    penalty = flaw.log_prior + total - fit.log_evidences[weights.argmax()]
    choice = Choice(flaw, sizes, weights, fit.scales, penalty)
    return Account((*base.choices, choice), added, fit, weights)


def _coarse(flaw: Flaw) -> Array:
    low, high = flaw.sizes
    return np.geomspace(low, high, min(1 + math.ceil(math.log(high / low) / _COARSE), 16))


def _may_matter(rough: Account, best: Account) -> bool:
    """A coarse grid can miss a sharp peak in the size by many nats, but not a broad one."""
    sharp = rough.choices[-1].weights.max() > 0.9
    return bool(sharp or rough.log_odds > best.log_odds + math.log(tuning.OCCAM_WINDOW) - 2)
