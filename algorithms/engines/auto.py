"""`engine = "auto"`: a population while it searches, and the rejection filter once that is safe.

    searching -> tracking   the population looks Gaussian, no wide coordinate hides a feature,
                            and an audit agrees
    tracking -> searching   an audit fails, a sharp reading meets a curved formula, the belief
                            reaches a constraint, or the mode is in doubt

Invariants: exactly one of `_belief` and the search's cloud is set. Without drift, the search's
memory holds the exact posterior in both states, so an audit (importance sampling against it)
corrects the filter's errors, and nothing is lost by going back. With drift the filter's Gaussian is
all there is while tracking, and a search starts from that.
"""

import math

import numpy as np

from nextshot.algorithms.annealing import Cloud
from nextshot.algorithms.arrays import Array, State, normalise, resample
from nextshot.algorithms.engines.base import Engine, Forecast, Sample, Setup
from nextshot.algorithms.engines.search import Search
from nextshot.algorithms.engines.tracker import Tracker
from nextshot.algorithms.gaussian import Gaussian, log_standard
from nextshot.algorithms.mixture import Mixture
from nextshot.algorithms.nodes import Nodes, normal_nodes, summary_nodes
from nextshot.algorithms.readings import Readings
from nextshot.algorithms.shape import distance_from_gaussian

_AUDIT_GROWTH = 1.3, 1.8  # of the count between audits: while it is small, and from 100 on
_ODD = 9.0  # a squared residual
_MERGE_EVERY = 512  # rows
_SLIGHT = 0.05  # nats from a Gaussian
_STRAYED = 6.0  # squared sds
_WIDE = 0.4  # of the prior's sd
_LEAK = 0.005  # the share of the Gaussian that may lie outside the constraints
_SUMMARY_ROWS = 256


class AutoEngine(Engine):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._search, self._tracker = Search(setup), Tracker(setup)
        self._memory, self._space = self._search.memory, self.model.space
        self._belief: Gaussian | None = None
        self._audited: Gaussian | None = None  # the belief at the last audit
        self._distance = 0.0  # from the posterior to the Gaussian at the last audit, in nats
        self._next_audit = 0
        self._drifts = bool(setup.drift)
        # How far from Gaussian a posterior may be, in nats. Audits and drift both wipe out the
        # filter's errors; only those in the steady coordinates of a drifting model are for good.
        steady = self._space.dimension - len(setup.drift)
        self._tolerance = min(0.04 + 0.12 * (self._space.dimension - 1), 0.5)
        if self._drifts:
            self._tolerance = min(self._tolerance, 0.3) if steady else 0.5

    @property
    def gaussian(self) -> Gaussian | None:
        return self._belief

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        if self._belief is not None:
            expected = self._track(self._belief, readings, elapsed)
            if expected is not None:
                return expected
        expected = self._search.update(readings, elapsed)
        self._after_searching()
        return expected

    def reconsider(self) -> None:
        if self._belief is None:
            self._search.reconsider()
            self._next_audit = 0
            self._after_searching()
        elif not self._drifts:
            self._consult(self._belief, thorough=True)

    def sample(self) -> Sample:
        if self._belief is None:
            return self._search.sample()
        nodes = summary_nodes(self._space.dimension)
        points = self._belief.place(nodes.points)
        # A skewed posterior is weighed in, unless the skew is slight and the window long.
        if self._distance > (0.002 if len(self._memory) <= _SUMMARY_ROWS else _SLIGHT):
            return Sample(points, normalise(self._log_weights(self._belief, nodes)[0])[0])
        weights = nodes.weights * self._space.allows(points)
        return Sample(points, weights / weights.sum() if weights.any() else nodes.weights)

    def state(self) -> State:
        beliefs = [each and list(each) for each in (self._belief, self._audited)]
        audit = [self._distance, self._next_audit]
        return {
            **self._figures(),
            "search": self._search.state(),
            "beliefs": beliefs,
            "audit": audit,
        }

    def load(self, state: State) -> None:
        self._load_figures(state)
        self._search.load(state["search"])
        self._belief, self._audited = (each and Gaussian(*each) for each in state["beliefs"])
        self._distance, self._next_audit = state["audit"]

    def _track(self, belief: Gaussian, readings: Readings, elapsed: float) -> Forecast | None:
        """None if it went back to searching, and left the readings for the search to take in."""
        search = self._search
        diffused = self.setup.drift.diffuse(belief, elapsed)
        update, expected, trusted = self._tracker.step(diffused, readings, search.tick)
        if not trusted or (self._space.restricted and self._drifts and self._leaks(diffused)):
            self._resume_search(belief)
            return None
        if (
            self._drifts
            and readings.single
            and expected.surprise(readings, self.model.noise) > _ODD
        ):
            update = self._tracker.allowing_a_slip(diffused, readings, search.tick, update)
        self._belief, self.effective_share = update.belief, update.share
        self.log_evidence += update.log_evidence
        if self._drifts:
            search.tick += len(readings)
            return expected
        search.note(readings, expected)
        if search.solve_is_due:
            self._consult(update.belief, thorough=False)
        elif (
            search.tick >= self._next_audit
            or self._memory.full
            or self._memory.unmerged >= _MERGE_EVERY
        ):
            self._keep_up(update.belief)
        return expected

    def _consult(self, belief: Gaussian, thorough: bool) -> None:
        """Goes on tracking if solving the window from scratch has nothing to add."""
        opinions = self._search.second_opinions(self._typical(belief), thorough)
        news = any(self._is_news(cloud, belief) for cloud in opinions)
        if news or not self._audit(belief, 2 * self._tolerance):
            self._resume_search(belief)
            self._search.settle(opinions)
            self._next_audit = 0
            self._after_searching()

    def _typical(self, belief: Gaussian) -> Array:
        return belief.place(normal_nodes(len(belief.mean), 16 + 2 * len(belief.mean)).points)

    def _is_news(self, cloud: Cloud, belief: Gaussian) -> bool:
        """Whether the cloud has weight to speak of where the belief has none."""
        white = belief.whiten(self._space.wrapped(cloud.particles, belief.mean))
        outside = float(cloud.weights.dot(np.square(white).sum(axis=0) > 30 + 2 * len(white)))
        log_odds = self._memory.log_base_evidence + cloud.log_evidence - self.log_evidence
        return outside > 0.005 and log_odds > -10

    def _keep_up(self, belief: Gaussian) -> None:
        memory, was_full = self._memory, self._memory.full
        memory.merge(self._typical(belief))
        folding = was_full and memory.crowded
        # Once folded, audits would only add their own sampling noise, window after window.
        due = self._search.tick >= self._next_audit or (folding and not memory.anchor)
        tolerance = self._tolerance / 2 if folding else 2 * self._tolerance  # a fold is for good
        if due and not self._audit(belief, tolerance):
            self._resume_search(belief)
            self._search.make_room()
            self._after_searching()
        elif folding and self._belief is not None:
            memory.fold(Mixture.of(self._belief), self.log_evidence)
            self._distance = 0.0

    def _after_searching(self) -> None:
        search = self._search
        self.log_evidence, self.effective_share = search.log_evidence, search.effective_share
        if search.tick < self._next_audit or search.solve_is_due:
            return
        points, weights = search.sample()
        fitted = Gaussian.fit(points, weights)
        self._next_audit = int(search.tick * (1.0 if self._drifts else 1.04))
        if (
            distance_from_gaussian(points, weights, fitted) < self._tolerance
            and not self._hides_features(fitted)
            and not self._leaks(fitted)
            and (self._drifts or self._audit(fitted, self._tolerance))
        ):
            self._belief = fitted if self._drifts else self._belief
            search.cloud = None

    def _audit(self, belief: Gaussian, tolerance: float) -> bool:
        """If a Gaussian fits the memory's posterior, makes the best one the belief."""
        dimension = self._space.dimension
        nodes = normal_nodes(dimension, 256 if dimension == 1 else 1024, 2.5)
        for _ in range(2):
            log_weights, density = self._log_weights(belief, nodes)
            weights, log_evidence = normalise(log_weights)
            inner = Gaussian.fit(nodes.points, weights)
            belief = belief.nested(inner)
            if np.abs(inner.mean).max() < 0.5 and abs(inner.log_volume) < 0.3:
                break
        entropy = log_evidence - float(weights.dot(np.where(weights > 0, density, 0.0)))
        distance = belief.log_volume + dimension * math.log(2 * math.pi * math.e) / 2 - entropy
        if not abs(distance) < tolerance or weights.max() > 0.05 or self._leaks(belief):
            self._next_audit = int(self._search.tick * 1.1) + 1
            return False
        if (
            self._audited
            and np.square(self._audited.whiten(belief.mean[:, None])).sum() > _STRAYED + dimension
        ):
            self._search.doubted = True  # what was dropped as unlikely then may not be so now
        self._belief, self._audited, self._distance = belief, belief, distance
        self.log_evidence = self._memory.log_base_evidence + log_evidence
        self._next_audit = int(self._search.tick * _AUDIT_GROWTH[self._search.tick >= 100]) + 1
        return True

    def _log_weights(self, belief: Gaussian, nodes: Nodes) -> tuple[Array, Array]:
        """Of the belief's nodes against the memory's posterior, and its log density at them."""
        density = self._memory.log_density(belief.place(nodes.points))
        return nodes.log_weights + density - log_standard(nodes.points) + belief.log_volume, density

    def _resume_search(self, belief: Gaussian) -> None:
        search, memory = self._search, self._memory
        self._belief = None
        if self._drifts:
            memory.fold(Mixture.of(belief), self.log_evidence)
            search.restart()
            return
        nodes = summary_nodes(self._space.dimension)
        log_weights, density = self._log_weights(belief, nodes)
        weights, log_evidence = normalise(log_weights)
        chosen = resample(weights, search.size, 0.5)
        cloud = Cloud.even(belief.place(nodes.points[:, chosen]), density[chosen], log_evidence)
        search.adopt(search.solver.refresh(cloud, self.setup.rng(search.tick, 4), effort=2))
        search.doubted |= bool(weights.max() > 0.05)

    def _leaks(self, belief: Gaussian) -> bool:
        if not self._space.restricted:
            return False
        nodes = self._tracker.nodes(0)
        return float(nodes.weights.dot(self._space.allows(belief.place(nodes.points)))) < 1 - _LEAK

    def _hides_features(self, belief: Gaussian) -> bool:
        """Whether the formula is far from linear in the coordinates that are still wide.

        A prior is Gaussian too, but a line that could be anywhere still has to be searched for.
        """
        wide = belief.sds > _WIDE
        if self._search.tick > 32:  # a drifting coordinate may never get narrower than its start
            wide[list(self.setup.drift.walks)] = False
        if not wide.any():
            return False
        nodes = normal_nodes(self._space.dimension, 64 + 16 * self._space.dimension)
        points = np.where(wide[:, None], belief.place(nodes.points), belief.mean[:, None])
        scope = {**self.model.probe_settings, **self._space.values(points)}
        shape = (self.model.prior_predictions.shape[1], nodes.weights.size)
        for mean in self.model.respond(scope, shape):
            deviation = mean - mean.dot(nodes.weights)[:, None]
            spread = np.square(deviation).dot(nodes.weights).sum()
            linear = np.square((deviation * nodes.weights).dot(nodes.points.T)).sum()
            if not linear >= 0.7 * spread and not (mean == mean[:, :1]).all():
                return True
        return False
