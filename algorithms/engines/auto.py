"""`engine = "auto"`: a population while it searches, and the rejection filter once that is safe.

    searching -> tracking   the population looks Gaussian, no wide coordinate hides a feature,
                            and an audit agrees
    tracking -> searching   an audit fails, a sharp reading meets a curved formula, the belief
                            reaches a constraint, or a fresh solution finds another mode

Invariants: exactly one of `_belief` and the search's cloud is set. Without drift, the search's
memory holds the posterior in both states, so an audit (importance sampling against it) corrects the
filter's errors, and going back loses nothing. With drift the filter's Gaussian is all there is
while tracking, and a search starts from that.
"""

import numpy as np

from nextshot.algorithms.engines import audit
from nextshot.algorithms.engines.base import Engine, Forecast, Sample, Setup
from nextshot.algorithms.engines.follower import Follower, Tracked
from nextshot.algorithms.engines.memory import MOST_GAPS
from nextshot.algorithms.engines.search import Search
from nextshot.algorithms.numerics.arrays import Array, State
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.quadrature import normal_nodes, summary_nodes
from nextshot.algorithms.numerics.shape import count_modes, distance_from_gaussian
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.smc import pooled

_MERGE_EVERY = 512  # rows
_REFIT_DOUBT = 1.015  # covers the sampling noise of a population that no audit can check
_ROUND = 0.6  # of a periodic prior's sd: three times this is half the period
_WIDE = 0.4  # of the prior's sd
_CHEAP_ROWS = 512  # up to here, every estimate is weighed against the window
_SLIGHT = 0.05  # nats from a Gaussian; past `_CHEAP_ROWS`, less than this is not weighed in


class AutoEngine(Engine):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._search, self._follower = Search(setup), Follower(setup)
        self._memory, self._drifts = self._search.memory, bool(setup.drift)
        self._dimension = self.model.space.dimension
        self._belief: Tracked | None = None
        self._audited: Gaussian | None = None  # the belief at the last audit that passed
        self._audited_at, self._distance = 0, 0.0
        self._next_audit = 0
        # How far from Gaussian a posterior may be, in nats. Audits and drift both wipe out the
        # filter's errors; only those in the steady coordinates of a drifting model are for good.
        self._tolerance = min(0.04 + 0.12 * (self._dimension - 1), 0.15 if self._drifts else 0.5)
        if len(setup.drift) == self._dimension:
            self._tolerance = 2.0

    @property
    def gaussian(self) -> Gaussian | None:
        return self._belief and self._belief.gaussian

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        if self._belief and (expected := self._track(self._belief, readings, elapsed)):
            return expected
        expected = self._search.update(readings, elapsed)
        self._try_to_hand_over()
        return expected

    def reconsider(self) -> None:
        if self._belief is None:
            self._search.reconsider()
            self._try_to_hand_over(now=True)
        elif not self._drifts:
            self._consult(self._belief.gaussian, thorough=True)

    def sample(self) -> Sample:
        if self._belief is None:
            return self._search.sample()
        cheap = len(self._memory) <= _CHEAP_ROWS and not self._memory.anchor
        if not self._drifts and (cheap or self._distance > _SLIGHT):  # keeps the skew
            cloud = audit.weigh(self._memory, self._belief.gaussian, summary_nodes(self._dimension))
            return Sample(cloud.particles, cloud.weights)
        return self._follower.tracker.sample(self._belief.gaussian)

    def state(self) -> State:
        return {
            **self._figures(),
            "search": self._search.state(),
            "belief": self._belief and self._belief.state(),
            "audited": self._audited and list(self._audited),
            "audit": [self._audited_at, self._distance, self._next_audit],
        }

    def load(self, state: State) -> None:
        self._load_figures(state)
        self._search.load(state["search"])
        self._belief = state["belief"] and Tracked.load(state["belief"])
        self._audited = state["audited"] and Gaussian(*state["audited"])
        self._audited_at, self._distance, self._next_audit = state["audit"]

    def _try_to_hand_over(self, now: bool = False) -> None:
        search = self._search
        self.log_evidence, self.effective_share = search.log_evidence, search.effective_share
        if (search.tick < self._next_audit and not now) or search.solve_is_due:
            return
        points, weights = search.sample()
        fitted = Gaussian.fit(points, weights)
        wide = fitted.sds > _WIDE
        if search.tick > 32:  # a drifting coordinate may never get narrower than its start
            wide[[i for i in self.setup.drift.walks if i not in self.model.space.periodic]] = False
        self._next_audit = 0 if self._drifts else int(search.tick * 1.04)
        if (
            distance_from_gaussian(points, weights, fitted) > self._tolerance
            or audit.hides_features(self.model, fitted, wide)
            or audit.leaks(self.model, fitted)
        ):
            return
        if not self._drifts:
            if self._passes_audit(fitted, self._tolerance):
                search.cloud = None
        elif all(count_modes(z, weights) == 1 for z in points):  # moments alone can miss two modes
            self._belief, search.cloud = Tracked(fitted.widened(_REFIT_DOUBT)), None

    def _track(self, belief: Tracked, readings: Readings, elapsed: float) -> Forecast | None:
        """None if it went back to searching, and left the readings for the search to take in."""
        search, memory = self._search, self._memory
        after, (update, expected, trusted) = self._follower.advance(
            belief, readings, elapsed, search.tick
        )
        if not trusted or self._outgrows_a_gaussian(belief.gaussian, update.belief, elapsed):
            self._resume_search(belief.gaussian)
            return None
        self._belief, self.effective_share = after, update.share
        self.log_evidence += update.log_evidence
        if self._drifts:
            search.tick += len(readings)
            return expected
        search.note(readings, expected)
        if search.tick % 8 < len(readings) and self._has_strayed(
            update.belief, 1 + self._dimension / 2
        ):
            self._next_audit = min(self._next_audit, int(self._audited_at * 1.03))
        if search.solve_is_due:
            self._consult(update.belief, thorough=False)
        elif search.tick >= self._next_audit or memory.full or memory.unmerged >= _MERGE_EVERY:
            self._keep_up(update.belief)
        return expected

    def _outgrows_a_gaussian(self, before: Gaussian, after: Gaussian, elapsed: float) -> bool:
        """Whether it reached round a period, or past a constraint. Audits see a slow creep."""
        space = self.model.space
        if self._drifts and (space.periodic or space.restricted):
            diffused = self.setup.drift.diffuse(before, elapsed)
            if (diffused.sds[space.periodic] > _ROUND).any() or audit.leaks(self.model, diffused):
                return True
        sudden = space.restricted and (self._drifts or after.log_volume < before.log_volume - 0.02)
        return sudden and audit.leaks(self.model, after)

    def _keep_up(self, belief: Gaussian) -> None:
        """Merges the window, audits if that is due, and folds a full window into the belief."""
        memory, was_full = self._memory, self._memory.full
        memory.merge(self._typical(belief))
        folding = was_full and memory.crowded
        # An audit before every fold would only add up its own sampling noise.
        due = self._search.tick >= self._next_audit or (folding and not memory.anchor)
        tolerance = self._tolerance / 2 if folding else 2 * self._tolerance  # a fold is for good
        if due and not self._passes_audit(belief, tolerance):
            self._resume_search(belief)
            self._search.make_room()
            self._try_to_hand_over()
        elif folding and self._belief:
            memory.fold(Mixture.of(self._belief.gaussian), self.log_evidence)
            self._distance = 0.0

    def _consult(self, belief: Gaussian, thorough: bool) -> None:
        """Goes on tracking if solving the window from scratch has nothing to add."""
        least = self.log_evidence - self._memory.log_base_evidence - 10
        news = [
            cloud
            for cloud in self._search.second_opinions(self._typical(belief), thorough)
            if cloud.log_evidence > least and audit.share_outside(self.model, belief, cloud) > 0.005
        ]
        if news or not self._passes_audit(belief, 2 * self._tolerance):
            self._resume_search(belief)
            self._search.settle(news)
            self._try_to_hand_over()

    def _passes_audit(self, belief: Gaussian, tolerance: float) -> bool:
        """If so, the best Gaussian becomes the belief."""
        found, tick = audit.audit(self._memory, belief), self._search.tick
        if not found.distance < tolerance:
            self._next_audit = int(tick * 1.1) + 1
            return False
        # Once the estimate has moved far, what was dropped as unlikely may no longer be so.
        self._search.doubted |= self._has_strayed(found.belief, 6 + self._dimension)
        self._belief, self._audited = Tracked(found.belief), found.belief
        self.log_evidence, self._distance = found.log_evidence, found.distance
        self._audited_at, self._next_audit = tick, int(tick * (1.3 if tick < 100 else 1.8)) + 1
        return True

    def _has_strayed(self, belief: Gaussian, squared_sds: float) -> bool:
        if self._audited is None:
            return False
        return float(np.square(self._audited.whiten(belief.mean[:, None])).sum()) > squared_sds

    def _resume_search(self, belief: Gaussian) -> None:
        search, self._belief = self._search, None
        if self._drifts:
            self._memory.fold(Mixture.of(belief), self.log_evidence)
            search.restart()
            if len(self.setup.drift) < self._dimension:  # each refit adds noise that never fades
                self._next_audit = search.tick + MOST_GAPS - 1
            return
        weighed = audit.weigh(self._memory, belief, summary_nodes(self._dimension))
        cloud = pooled([weighed], search.size)
        search.adopt(search.solver.refresh(cloud, self.setup.rng(search.tick, 4), effort=2))
        search.doubted |= audit.is_lopsided(weighed)

    def _typical(self, belief: Gaussian) -> Array:
        return belief.place(normal_nodes(self._dimension, 16 + 2 * self._dimension).points)
