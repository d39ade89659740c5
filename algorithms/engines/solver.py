"""Solves a window's posterior again, which mends whatever went wrong from reading to reading.

Climbs find the modes, and importance sampling weighs them. If Gaussians fit, those are the answer.
If not, particles are annealed from them, and population Monte Carlo sets the weights and the
evidence. Evidence here is that of the window's rows, given its base.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nextshot.algorithms import pmc, tuning
from nextshot.algorithms.engines.search import Search
from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.numerics.arrays import Array, effective_share, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.periodic import PERIOD, wrapped
from nextshot.algorithms.numerics.quadrature import coarse_nodes
from nextshot.algorithms.samplers import importance, smc
from nextshot.algorithms.samplers.climbing import Summits
from nextshot.algorithms.samplers.importance import Weighed
from nextshot.algorithms.samplers.smc import Cloud

_MOST_EXPEDITIONS = 40
_ITERATIONS = 6  # of population Monte Carlo
_STAGES, _FEWEST = 4, 400  # that annealing usually takes; particles
_FROM_BASE = 0.1  # the share of the particles that set out from the prior, in case of a plateau


class Solver:
    """For a window without gaps, whose belief so far is the `cloud` or the `known` modes."""

    def __init__(
        self, window: Window, cloud: Cloud | None, known: Mixture | None, rng: np.random.Generator
    ) -> None:
        self._window, self._cloud, self._known, self._rng = window, cloud, known, rng
        self.modes: Mixture | None = None  # by Laplace's approximation, as is their evidence
        self.log_evidence, self.news = -math.inf, False

    def search(self, seeds: Array, patience: int, thorough: bool) -> int:
        """Sends out expeditions until `patience` in a row find nothing new, and counts those."""
        search, budget, points = Search(self._window, self._rng), self._window.budget, seeds.T
        if not patience:
            self._take(search.nearby(points))
        until = budget.spent + min(
            budget.credit / 2, math.inf if thorough else tuning.WORK_PER_SEARCH
        )
        quiet = 0
        for expedition in range(_MOST_EXPEDITIONS):
            if quiet >= patience or (expedition and budget.spent > until):
                break
            before, summits = self.modes or self._known, search.explore(points)
            if not self._take(summits):
                break
            news = self._is_beyond(before) if before else self._found_a_missed_mode()
            points, quiet, self.news = summits.points, 0 if news else quiet + 1, self.news or news
        return quiet

    def gaussians(self, fit: Callable[[Weighed], bool], several: bool) -> Weighed | None:
        """The modes, weighed; None unless they `fit`, and are all that there is."""
        window, most = self._window, tuning.MOST_MODES
        proposals = [self._known.separated()] if self._known and not self.news else []
        if (modes := self.modes) and modes.shares[most:].sum() < tuning.STRAY_SHARE:
            modes = Mixture(modes.parts[:most], modes.shares[:most], modes.periodic).separated()
            cloud = self._cloud if modes.shares[0] > 1 - tuning.STRAY_SHARE else None
            if cloud and (own := modes.holds(cloud.particles)[0] * cloud.weights).sum() > 0.9:
                # The particles know a skewed mode's moments better than its summit does.
                near = wrapped(cloud.particles, modes.parts[0].mean, modes.periodic)
                modes.parts[0] = Gaussian.fit(near, own / own.sum())
            proposals += [modes] * (
                self._strays(modes, self.log_evidence) < 10 * tuning.STRAY_SHARE
            )
        nodes = coarse_nodes(window.space.dimension)
        for each in proposals:
            if not several and each.shares.max() < 1 - tuning.STRAY_SHARE:
                continue
            found = importance.weigh(
                window.log_density, each, nodes, lambda: window.budget.credit > 0
            )
            if fit(found) and self._strays(found.mixture, found.log_evidence) < tuning.STRAY_SHARE:
                return found
        return None

    def particles(self, size: int, polish: bool) -> Cloud | None:
        """None if there is no work left to make any."""
        clouds = [self._cloud] if self._cloud else []
        if not clouds or self._found_a_missed_mode():
            if not (fresh := self._annealed(size)):
                return None
            clouds.append(fresh)
        best = smc.pooled(clouds, size) if len(clouds) > 1 else clouds[0]
        if polish:  # from each cloud alike, so that a mode that only one of them has is weighed
            clouds = [c for c in clouds if c.log_evidence > best.log_evidence - tuning.HOPELESS]
            start = np.hstack([c.resampled(size // len(clouds), 0.5).particles for c in clouds])
            return self._by_pmc(self._window.space.gathered(start), best.log_evidence) or best
        return best

    def _strays(self, modes: Mixture, log_evidence: float) -> float:
        """The mass that the particles have outside the modes, over that of the modes."""
        if self._cloud is None:
            return 0.0
        outside = float(self._cloud.weights.dot(~modes.holds(self._cloud.particles).any(axis=0)))
        return outside * math.exp(min(self._cloud.log_evidence - log_evidence, 100))

    def _take(self, summits: Summits) -> bool:
        if len(summits.heights):
            parts, log_masses = summits.laplace()
            order = np.argsort(-log_masses)
            order = order[log_masses[order] > log_masses[order[0]] - self._window.faintest]
            shares, self.log_evidence = normalise(log_masses[order])
            self.modes = Mixture([parts[i] for i in order], shares, self._window.space.periodic)
        return bool(len(summits.heights))

    def _is_beyond(self, before: Mixture) -> bool:
        """Whether there is a weighty mode that `before` lacks. A comb's next tooth is not one."""
        assert self.modes
        new = ~before.holds(np.transpose([part.mean for part in self.modes.parts])).any(axis=0)
        weighty = 0.5 if len(self.modes.parts) > tuning.MOST_MODES else tuning.STRAY_SHARE
        return bool(self.modes.shares.dot(new) > weighty)

    def _found_a_missed_mode(self) -> bool:
        if not (self.modes and self._cloud):
            return False
        masses = self.modes.shares * math.exp(
            min(self.log_evidence - self._cloud.log_evidence, 100)
        )
        held = self.modes.holds(self._cloud.particles).dot(self._cloud.weights)
        return bool((masses > 10 * (held + tuning.STRAY_SHARE)).any())

    def _annealed(self, size: int) -> Cloud | None:
        window, rng, modes = self._window, self._rng, self.modes
        # Fewer particles are noisier, but still sound.
        stages = window.budget.credit / window.cost_of_moving(size)
        wanted, size = size, int(size * min(stages / _STAGES, 1.0))
        if not modes or size < min(wanted, _FEWEST):
            return None
        wide = modes._replace(parts=[part.widened(1.2) for part in modes.parts])

        def log_start(points: Array) -> Array:
            near = wide.log_density(points) + math.log1p(-_FROM_BASE)
            return np.logaddexp(near, window.log_base(points) + math.log(_FROM_BASE))

        far = round(_FROM_BASE * size)
        points = np.hstack([wide.draw(size - far, rng), window.draw(max(far, 1), rng)[:, :far]])
        bridge = smc.Geometric(log_start, window.log_density, len(points), window.space.gathered)
        start = Cloud.even(points, log_start(points))
        end = smc.anneal(start, bridge, lambda: rng, may_go_on=lambda: window.budget.credit > 0)
        return end and (end if size == wanted else end.resampled(wanted, 0.5))

    def _by_pmc(self, start: Array, log_known: float) -> Cloud | None:
        """With the linear parameters integrated out, where that can be done."""
        window, marginalised = self._window, self._window.model.marginalised
        for marginal in [True] * (bool(marginalised.linear) and not window.base) + [False]:
            if marginal:
                target = partial(marginalised.log_density, readings=window.readings)
                points, log_proposal = self._pmc(target, start, marginalised.nonlinear)
                points, log_conditional = marginalised.expand(points, window.readings, self._rng)
                log_proposal += log_conditional
            else:
                points, log_proposal = self._pmc(window.log_density, start, list(range(len(start))))
            density = window.log_density(points)
            weights, log_sum = normalise(np.fmax(density - log_proposal, -np.inf))
            log_evidence = log_sum - math.log(weights.size)
            # Well short of a known evidence, the sampler has missed something, such as an outlier.
            if effective_share(weights) > tuning.USABLE_SHARE and log_evidence > log_known - 3:
                return Cloud(points, weights, density, log_evidence)
        return None

    def _pmc(
        self, log_density: Callable[[Array], Array], start: Array, kept: list[int]
    ) -> tuple[Array, Array]:
        """Draws of the coordinates in `kept`, and the log density that each was drawn with."""
        window, start = self._window, start[kept]
        cost = 3 * window.cost(start.shape[1], len(window)) + 1e-3 * len(kept) ** 2 + 5e-3
        iterations = int(min(_ITERATIONS, window.budget.credit / cost))
        if not kept or iterations < 2:
            return start, np.full(start.shape[1], np.inf if kept else 0.0)
        periodic = [row for row, index in enumerate(kept) if index in window.space.periodic]
        centre = (start[periodic].max(axis=1) + start[periodic].min(axis=1)) / 2

        def within_one_period(rows: Array) -> Array:
            inside = (np.abs(rows[:, periodic] - centre) <= PERIOD / 2).all(axis=1)
            return np.where(inside, log_density(np.ascontiguousarray(rows.T)), -np.inf)

        drawn, history = pmc.sample(within_one_period, start.T, self._rng, iterations=iterations)
        window.budget.spend(cost * len(history))
        assert drawn.log_proposal is not None
        inside = drawn.log_weights > -np.inf
        return np.ascontiguousarray(drawn.points.T), np.where(inside, drawn.log_proposal, np.inf)
