"""One audit: how likely each flaw of the config is, and what the unknowns are if it has them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit import steps
from nextshot.algorithms.audit.accounts import (
    Account,
    Choice,
    Search,
    account_of,
    size_of,
    together,
)
from nextshot.algorithms.audit.bins import Viewpoint
from nextshot.algorithms.audit.flaws import Flaw, Jumps, MissingTerm, Scene, SlowNoise, Walk
from nextshot.algorithms.audit.ledger import Ledger
from nextshot.algorithms.audit.problem import WALK, Additions, Problem
from nextshot.algorithms.audit.reach import reaches
from nextshot.algorithms.audit.scores import Scores
from nextshot.algorithms.audit.terms import Term
from nextshot.algorithms.checks.history import History
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky

SPARE_ROWS = 5  # more than the unknowns, so that a fit cannot explain anything at all
_MOST_TERMS = 3  # that are weighed in full, after their score tests
_LEEWAY = np.array([0.01, 0.05, 0.12, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85, 1.0, 1.15, 1.35])


class Finding(NamedTuple):
    choice: Choice
    probability: float
    account: Account  # the likeliest that has it


class Audit:
    """Raises LinAlgError if the readings are too few, or too degenerate, to say anything."""

    def __init__(self, view: Viewpoint, ledger: Ledger, history: History, leaps: Array) -> None:
        self.view, self._leaps, model = view, leaps, view.columns.model
        bins, self._old_bins = ledger.bins(view, history, leaps)
        if bins.kept < view.columns.dimension + SPARE_ROWS or not np.isfinite(bins.gram).all():
            raise np.linalg.LinAlgError("too few readings")
        self._centring = view.columns.centring(bins.gram)
        bins = (bins.with_terms_apart(len(view.point)) if view.followed else bins).recombined(
            self._centring
        )
        bins = bins._replace(
            products=bins.products / view.dispersion, gram=bins.gram / view.dispersion
        )
        reach = reaches(model, view.point, history.rows)
        self.scene = scene = Scene(view, bins, reach, ledger.revisits(history))
        centre = bins.points[0] - view.point
        for index in set(model.formula_coordinates) & set(model.drift.steady):
            if index < len(model.space.names) and model.space.axes[index].standard_normal:
                centre[index] = -view.point[index]
        least = _least_noise(view) / view.dispersion
        # A declared rate is a rough guess, and no flaw should win by making up for that. So they
        # are weighed at the rates that fit best. Posteriors keep at least the declared ones.
        times = np.ones(len(centre))
        for index in model.drift.drifting if scene.timed else ():
            trials = np.tile(times, (len(_LEEWAY), 1))
            trials[:, index] = _LEEWAY
            fit = Problem(bins, centre, self._declared(trials), least).fit(Additions())
            times = trials[fit.log_evidences.argmax()]
        self._problem = Problem(bins, centre, self._declared(times[None]), least)
        self._times = np.maximum(times, 1.0)
        self._cautious = Problem(bins, centre, self._declared(self._times[None]), least)
        self._walks: dict[tuple[Flaw, Account], Choice] = {}
        search = Search(self._problem, self._candidates, self._kin)
        causes = {each.flaw.cause for each in search.accounts[0].choices}
        if view.followed and not view.guided and {"drift", "missing_term"} <= causes:
            # The forecasts lag, so their errors test nothing else until a guide has taken over.
            search = Search(self._problem, self._other_than_terms, self._kin)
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
        if (index := model.sigma_index) is not None:
            axis = model.space.axes[index]
            sigma = axis.value(self.view.point[index]) * (noise_scale * self.view.dispersion) ** 0.5
            mean[index] = axis.coordinate(sigma)
            mean = model.space.inside(mean)
            precision = 2 * self._problem.freedom * (axis.slope(mean[index]) / sigma) ** 2
            covariance[index, index] = 1 / (1 + precision)
        return Gaussian(model.space.inside(mean), cholesky(covariance))

    def _declared(self, times: Array) -> Additions:
        """With the rates multiplied by `times`, which is (versions, coordinates)."""
        scene, chains = self.scene, {}
        for index in scene.model.formula_coordinates:
            steps = np.zeros((len(times), len(scene.times)))
            if scene.timed and (rate := scene.declared_rate(index)):
                steps += np.outer(np.square(rate * times[:, index]), scene.walk(index))
            steps[:, : self._old_bins] += scene.bins.leaps[: self._old_bins, index]
            if steps.any():
                chains[index, WALK] = 1.0, steps
        return Additions(chains)

    def _other_than_terms(self, account: Account) -> list[Flaw]:
        scene = self.scene
        flaws: list[Flaw] = [SlowNoise(scene, 0), *(Walk(scene, index) for index in scene.movable)]
        for index in np.unique(self._leaps[:, 1]).tolist():
            flaws += self._jumps(account, int(index))
        return flaws

    def _candidates(self, account: Account) -> list[Flaw]:
        scene, columns, flaws = self.scene, self.view.columns, self._other_than_terms(account)
        if columns.terms:
            added = self._problem.declared.plus(together(account.choices))
            taken = [*range(columns.dimension), *added.terms]
            terms = range(columns.loadings, columns.width)
            gram = self._problem.reduced(added, [*taken, *terms, -1])[0][0]
            scores = Scores.of(gram, len(taken), scene.bins.kept, account.scale)
            for best in np.argsort(-scores.log_factors)[:_MOST_TERMS]:
                if scores.log_factors[best] > 0:
                    unit = float(scores.units[best]) / account.scale**0.5
                    flaws.append(MissingTerm(scene, terms[best], unit, len(terms)))
        return flaws

    def _kin(self, account: Account, flaw: Flaw) -> list[Flaw]:
        """What looks like a walk may be jumps."""
        taken = ("jumps", flaw.index) in {each.flaw.key for each in account.choices}
        tried = taken or flaw.index in self._leaps[:, 1] or not isinstance(flaw, Walk)
        return [*flaw.variants(), *([] if tried else self._jumps(account, flaw.index))]

    def _jumps(self, account: Account, index: int) -> list[Flaw]:
        added = together(account.choices)
        found = steps.find(self._problem, added, index, self._old_bins, min(account.scale, 1.0))
        return [Jumps(self.scene, index, found)] if found else []


def _least_noise(view: Viewpoint) -> float:
    """The variance that a flaw must leave, over that at the viewpoint: less only if it is learnt."""
    model = view.columns.model
    if model.sigma_index is None:
        return 1.0
    axis = model.space.axes[model.sigma_index]
    share = axis.value(-4.0) / axis.value(view.point[model.sigma_index])
    return float(np.clip(share, 1e-3, 1.0) ** 2)
