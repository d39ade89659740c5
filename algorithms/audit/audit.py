"""One audit: how likely each flaw of the config is, and what the unknowns are if it has them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.accounts import (
    Account,
    Choice,
    Search,
    account_of,
    size_of,
)
from nextshot.algorithms.audit.bins import Viewpoint
from nextshot.algorithms.audit.candidates import Candidates
from nextshot.algorithms.audit.flaws import Flaw, Jumps, Scene, SlowNoise, Walk
from nextshot.algorithms.audit.ledger import Ledger
from nextshot.algorithms.audit.problem import Additions
from nextshot.algorithms.audit.reach import reaches
from nextshot.algorithms.audit.terms import Term
from nextshot.algorithms.audit.written import Written
from nextshot.algorithms.checks.history import History
from nextshot.algorithms.checks.revisits import swept
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky
from nextshot.algorithms.readings.rows import SETTINGS

SPARE_ROWS = 5  # more than the unknowns, so that a fit cannot explain anything at all


class Finding(NamedTuple):
    choice: Choice
    probability: float
    account: Account  # the likeliest that has it


class Audit:
    """Raises LinAlgError if the readings are too few, or too degenerate, to say anything."""

    def __init__(self, view: Viewpoint, ledger: Ledger, history: History, leaps: Array) -> None:
        self.view, columns = view, view.columns
        bins, self._old_bins = ledger.bins(view, history, leaps)
        if bins.kept < columns.dimension + SPARE_ROWS or not np.isfinite(bins.gram).all():
            raise np.linalg.LinAlgError("too few readings")
        self._centring = columns.centring(bins.gram)
        bins = bins.with_terms_apart(columns.dimension) if view.followed else bins
        bins = bins.recombined(self._centring).with_noise(view.dispersion)
        reach = reaches(columns.model, view.point, history.rows)
        self.scene = Scene(
            view, bins, reach, ledger.revisits(history), swept(history.rows[:, SETTINGS:])
        )
        self._problem, self._cautious, self._times = Written.of(self.scene, view, self._old_bins)
        self._walks: dict[tuple[Flaw, Account], Choice] = {}

        jumpy = np.unique(leaps[:, 1]).astype(int).tolist()
        flaws = Candidates(self.scene, self._problem, columns, jumpy, self._old_bins)
        search = Search(self._problem, flaws.all, flaws.kin)
        causes = {each.flaw.cause for each in search.accounts[0].choices}
        if view.followed and not view.guided and {"drift", "missing_term"} <= causes:
            # The forecasts lag, so their errors test nothing else until a guide has taken over.
            search = Search(self._problem, flaws.other_than_terms, flaws.kin)
        self.accounts, self.probabilities = search.accounts, search.probabilities
        odds = np.logaddexp.reduce([each.log_odds for each in self.accounts])
        # Whether the config is surely flawed, in one way or another.
        self.doubts = bool(odds - search.as_written.log_odds > tuning.DAMNING)

    @cached_property
    def as_written(self) -> Gaussian:
        """The posterior with no flaw, by the same approximations as those with some."""
        means, covariances = self._cautious.fit(Additions(), scale=1.0).posteriors()
        return self._belief(means[0], covariances[0], 1.0)

    def belief(self, account: Account) -> Gaussian:
        """A term is only the likeliest stand-in for what the formula lacks, which may be in no
        list. So the correction that it makes counts as a systematic error too."""
        (mean, covariance), d = self.posterior(account), len(self.view.point)
        correction = covariance[:, d:] @ np.linalg.solve(covariance[d:, d:], mean[d:])
        covariance += np.outer(correction, correction) * tuning.STAND_IN**2
        return self._belief(mean, covariance, self.noise_scale(account))

    def posterior(self, account: Account) -> tuple[Array, Array]:
        return account.posterior(self._cautious)

    def total_rates(self, walk: Choice) -> Array:
        """At each of its sizes, with the declared drift."""
        index = walk.flaw.index
        declared = self._times[index] * self.scene.declared_rate(index)
        return np.asarray(np.hypot(walk.sizes, declared) * np.sqrt(walk.scales))

    def noise_scale(self, account: Account) -> float:
        """The variance of all of its noise, over that of the viewpoint."""
        slow = (c.sizes[c.best] for c in account.choices if isinstance(c.flaw, SlowNoise))
        return account.scale * (1 + float(next(slow, 0.0)) ** 2)

    @property
    def redundancy(self) -> float:
        """How many readings say as much as one would if their noise were not correlated."""
        for choice in self.accounts[0].choices:
            if isinstance(choice.flaw, SlowNoise):
                slow = choice.sizes[choice.best] ** 2 / math.tanh(0.5 / choice.flaw.memory)
                return max(self.accounts[0].scale * (1 + float(slow)), 1.0)
        return 1.0

    @property
    def leaps(self) -> Array:
        """Those of the best account, as the ledger holds them."""
        rows = self.scene.bins.rows
        firsts = rows.cumsum() - rows - rows[: self._old_bins].sum()
        found = [
            (firsts[place], flaw.index, size)
            for flaw in (each.flaw for each in self.accounts[0].choices)
            if isinstance(flaw, Jumps)
            for place, size in zip(flaw.steps.bins, flaw.steps.sizes, strict=True)
        ]
        return np.reshape(sorted(found), (-1, 3))

    def middle(self, term: Term) -> float:
        """The value of its setting about which a dependence is taken."""
        columns = self.view.columns
        place = -self._centring[term.beside, columns.loadings + columns.terms.index(term)]
        low = columns.model.stream.settings[term.detail].bounds[0]
        return float(low + (place + 0.5) * columns.span(term.detail))

    @cached_property
    def motion(self) -> Account:
        """The best account, with only those of its flaws in which an unknown moves."""
        best = self.accounts[0]
        moving = [each for each in best.choices if each.flaw.moves]
        return best if len(moving) == len(best.choices) else account_of(self._problem, moving)

    @cached_property
    def findings(self) -> list[Finding]:
        """Each flaw that some account has, the likeliest first."""
        found: dict[tuple[str, int], Finding] = {}
        for account, probability in zip(self.accounts, self.probabilities.tolist(), strict=True):
            for choice in account.choices:
                first = found.setdefault(choice.flaw.key, Finding(choice, 0.0, account))
                found[choice.flaw.key] = first._replace(probability=first.probability + probability)
        return sorted(
            found.values(), key=lambda x: (-round(x.probability, 2), not x.choice.flaw.moves)
        )

    def as_a_walk(self, choice: Choice, account: Account) -> Choice:
        """The random walk that best stands for a drift of any kind, with a fine grid of rates."""
        if (key := (choice.flaw, account)) not in self._walks:
            rest = account_of(self._problem, (x for x in account.choices if x is not choice))
            flaw = choice.flaw if isinstance(choice.flaw, Walk) else choice.flaw.first
            self._walks[key] = size_of(self._problem, rest, flaw)
        return self._walks[key]

    def _belief(self, mean: Array, covariance: Array, noise_scale: float) -> Gaussian:
        model, d = self.view.columns.model, self.view.columns.dimension
        mean, covariance = self.view.point + mean[:d], covariance[:d, :d].copy()
        if model.noise and (own := model.noise_coordinates):  # of which the audit knows nothing
            mean[own], root = self.view.point[own], self.view.factor[own]
            covariance[np.ix_(own, own)] = root @ root.T
        if (index := model.sigma_index) is not None:
            axis = model.space.axes[index]
            sigma = axis.value(self.view.point[index]) * (noise_scale * self.view.dispersion) ** 0.5
            mean[index] = axis.coordinate(sigma)
            mean = model.space.inside(mean)
            precision = 2 * self._problem.freedom * (axis.slope(mean[index]) / sigma) ** 2
            covariance[index, index] = 1 / (1 + precision)
        return Gaussian(model.space.inside(mean), cholesky(covariance))
