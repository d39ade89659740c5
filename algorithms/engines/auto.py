"""`engine = "auto"`: Gaussians wherever they fit the posterior, and particles where they do not.

    particles -> modes        a solve finds that Gaussians fit; with drift, the particles show it
    modes -> particles        a solve finds that they do not, or a sharp reading meets a curve
    either -> stopgap         particles are needed, but the budget has no work left for them

A stopgap's modes are Laplace's, and good enough to design with. It is in doubt until a later
solve can do better, and an estimate does that solve for itself, on a copy.

Invariants: exactly one of `_modes` and `_cloud` is set. Until a drift has moved anything, the
window holds the posterior in every state. After that the modes are all there is while tracking, and
particles start from them.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import tuning
from nextshot.algorithms.engines import handover
from nextshot.algorithms.engines.bank import Bank
from nextshot.algorithms.engines.base import Posterior
from nextshot.algorithms.engines.population import CHEAP, SOLVING, UPKEEP, PopulationEngine
from nextshot.algorithms.engines.solver import Solver
from nextshot.algorithms.engines.tracking import Mode, Modes, Tracker
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample, mean_and_sd, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.quadrature import coarse_nodes, summary_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers import importance
from nextshot.algorithms.samplers.smc import Cloud

_EVEN = 0.2  # how much the prior over a Gaussian may vary across a posterior, to stand for it
_SLIGHT = 0.05  # nats from Gaussian, below which a long window is not weighed for each estimate


class AutoEngine(PopulationEngine):
    STATE = (*PopulationEngine.STATE, "_modes", "_anchor", "_distance", "_quiet", "_climbed_at")

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        super().__init__(model, seed)
        self._tracker = Tracker(model, self.rng)
        self._modes: Modes | None = None
        self._anchor: Gaussian | None = None  # the leading mode at the last solve
        self._distance = 0.0  # of the posterior from the modes, then; infinite for a stopgap
        self._quiet = 0  # expeditions in a row that have found nothing new
        self._climbed_at = 0

    @property
    def gaussian(self) -> Gaussian | None:
        return self._modes and self._modes.dominant

    @property
    def is_behind(self) -> bool:
        return self._distance == math.inf

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        window, self._posterior = self.window, None
        if elapsed and len(window.rows) and self.model.drift and not window.gaps:
            self._before_drifting()
        if not (self.rows or elapsed) and (expected := self._start_with_a_bank(readings)):
            return expected
        if self._modes and (expected := self._track(self._modes, readings, elapsed)):
            if not self._has_window:
                self.rows += len(readings.rows)
                return expected
        else:
            expected = self._reweight(readings, elapsed)
            self._try_to_hand_over()
        window.budget.earn(len(readings.rows))
        self._keep_up(len(readings.rows))
        if self.is_behind and self.rows - self._climbed_at > tuning.DOUBTED_GROWTH * len(window):
            self._climb()
        return expected

    def sample(self, coarse: bool = False) -> Sample:
        return self._tracker.sample(self._modes, coarse) if self._modes else super().sample()

    def _labels(self, points: int) -> NDArray[np.intp] | None:
        return self._modes and np.arange(points) * len(self._modes.each) // points

    def doubt(self, dispersion: float | None = None) -> None:
        super().doubt(dispersion)
        self._quiet = 0

    @property
    def _is_rough(self) -> bool:
        return bool(self._cloud)

    @property
    def _has_window(self) -> bool:
        return not self.model.drift.processes or bool(len(self.window.rows))

    def _as_it_stands(self, quick: bool) -> Posterior | None:
        """The modes are weighed against the window, which keeps their skew."""
        window, plain = self.window, super()._as_it_stands(quick)
        nodes = summary_nodes(window.space.dimension)
        costly = window.cost(nodes.weights.size, len(window)) > CHEAP
        if not (plain and self._modes) or (costly and (quick or self._distance < _SLIGHT)):
            return plain
        found = importance.weigh(window.log_density, self._modes.mixture, nodes)
        if found.distance > 2 * tuning.MOST_TOLERANCE:
            return None
        sample, log_evidence = Sample(found.points, found.weights), found.log_evidence
        log_evidence += window.log_base_evidence
        labels = self._labels(found.weights.size)
        return plain._replace(sample=sample, log_evidence=log_evidence, labels=labels)

    def _start_with_a_bank(self, readings: Readings) -> Forecast | None:
        """From the Gaussian with the prior's moments; None if that is not as good as the prior."""
        if not handover.needs_no_search(self.model, self._tracker, readings):
            return None
        window, drift = self.window, self.model.drift
        start = window.base.parts[0] if window.base else Gaussian.standard(window.space.dimension)
        modes = Modes([Mode(start, Bank.of(start, drift))], np.ones(1), [])
        modes, step = self._tracker.advance(modes, readings, 0.0, 0)
        points, weights = self._tracker.sample(modes)
        ratios = np.exp(window.log_base(points) - start.log_density(points))
        mean, sd = mean_and_sd(ratios, weights)
        if not (step.trusted and sd < _EVEN * mean):
            return None
        self._modes, self._cloud, self.rows = modes, None, len(readings)
        self.log_evidence += step.log_evidence + math.log(mean)
        return step.forecast

    def _before_drifting(self) -> None:
        """The last chance to solve the window."""
        self._doubted = len(self.window) > self.model.space.dimension or self.is_behind
        self.catch_up()
        self.solved, self._doubted, self._distance = not self.is_behind, False, 0.0
        if self._modes:
            self.window.fold(None, 0.0)

    def _track(self, modes: Modes, readings: Readings, elapsed: float) -> Forecast | None:
        """None if it went back to particles, and left the readings for them to take in."""
        window, rough = self.window, self.is_behind
        after, step = self._tracker.advance(
            modes, readings, elapsed, self.rows, rough, window.faintest
        )
        if not rough and (not step.trusted or handover.outgrown(self.model, modes, after, elapsed)):
            if not self._has_window:
                self.resume(modes.mixture, self.log_evidence)
                return None
            if self._may_anneal(len(readings)):
                self._hold(self._as_particles(modes))
                return None
            self._adopt(after, math.inf)
        self._modes, self.effective_share = after, step.share
        self.log_evidence += step.log_evidence
        if self._has_window:
            window.rows.extend(readings.rows)
            if self._anchor and self.rows % 8 < len(readings.rows):
                moved = self._anchor.squared_distance(after.leading.mean[:, None]).item() ** 0.5
                if moved > len(self._anchor.mean) ** 0.5 + tuning.STRAYED:
                    self.doubt()
        return step.forecast

    def _as_particles(self, modes: Modes) -> Cloud:
        window, nodes = self.window, coarse_nodes(self.model.space.dimension)
        found = importance.weigh(window.log_density, modes.mixture, nodes)
        points = found.points[:, resample(found.weights, self._size, 0.5)]
        return self._refreshed(Cloud.even(points, window.log_density(points), found.log_evidence))

    def _try_to_hand_over(self) -> None:
        model = self.model
        if self._cloud and self.window.gaps:
            # Errors in a steady unknown are for good, so those wait until the paths are full.
            waits = not set(model.drift.steady).isdisjoint(model.formula_coordinates)
            if not waits and (modes := handover.as_modes(model, self.sample(), self.rows)):
                self._adopt(modes)
        elif self._cloud and self.rows > max(
            self._solved_at * (1 + 3 * tuning.DOUBTED_GROWTH), 2 * model.space.dimension
        ):
            self._doubted |= handover.looks_gaussian(self.model, self.sample(), self.rows)

    def _may_anneal(self, rows: int) -> bool:
        """A trace that outweighs the window takes many stages, and is quicker to climb."""
        window, cost = self.window, self.window.cost_of_moving(self._size, rows)
        outweighs = rows > len(window) and cost > CHEAP
        return bool(window.gaps) or (window.budget.credit > cost and not outweighs)

    @property
    def _particles_are_cheap(self) -> bool:
        merged_away = self.rows - len(self.window)  # a long stream is better off tracked
        return bool(self._cloud) and self.window.cost_of_moving(self._size, merged_away) < CHEAP

    @property
    def _solve_is_due(self) -> bool:
        """Cheap particles are moved often, and search well enough by themselves."""
        return super()._solve_is_due and (self._doubted or not self._particles_are_cheap)

    def _can_afford_a_solve(self) -> bool:
        """A stopgap saves up for particles, as without them it would only give way to another."""
        window = self.window
        return window.budget.credit > self.is_behind * 2 * window.cost_of_moving(self._size)

    def _solve(self, thorough: bool) -> None:
        window = self.window
        self._doubted, self._solved_at = False, self.rows
        known = self._modes.mixture if self._modes and not self.is_behind else None
        solver = Solver(window, self._cloud, known, self.rng(SOLVING))
        if self._quiet < self._patience or not known:
            wanted = max(self._patience - self._quiet, 1) if thorough else 1
            quiet = solver.search(self._typical(3), wanted, thorough)
            self._quiet = quiet if solver.news else self._quiet + quiet
        # While particles are cheap, they hold several modes better than Gaussians do.
        several = bool(thorough or self.model.drift or not self._particles_are_cheap)
        if found := solver.gaussians(partial(handover.fits, self.model, bool(known)), several):
            self._doubted = self._quiet < self._patience
            self._adopt(Modes.of(found.mixture), found.distance)
            self.log_evidence = window.log_base_evidence + found.log_evidence
            return
        if not solver.modes:
            solver.search(self._typical(3), 1, thorough)
        if cloud := solver.particles(self._size, polish=thorough):
            self._hold(cloud)
        else:
            self._hold_stopgap(solver)

    def _fall_behind(self) -> None:
        fitted = Mixture([Gaussian.fit(*self.sample())], np.ones(1), self.model.space.periodic)
        self._adopt(Modes.of(fitted), math.inf)
        self._climb()

    def _climb(self) -> None:
        """Brings a stopgap back to the nearest summits. Its own schedule bounds what that costs."""
        solver = Solver(self.window, None, None, self.rng(UPKEEP, 4))
        with self.window.budget.apart(0.0):
            solver.search(self._typical(2), 0, thorough=False)
        self._hold_stopgap(solver)

    def _hold_stopgap(self, solver: Solver) -> None:
        self._climbed_at = self.rows
        if solver.modes:
            self._adopt(Modes.of(solver.modes), math.inf)
            self.log_evidence = self.window.log_base_evidence + solver.log_evidence

    def _adopt(self, modes: Modes, distance: float = 0.0) -> None:
        self._modes, self._cloud = modes, None
        self._anchor, self._distance = modes.leading, distance
        if self.is_behind:
            self.doubt()
        if self.window.gaps:
            self.window.fold(None, 0.0)
            self._doubted = False

    def _hold(self, cloud: Cloud) -> None:
        super()._hold(cloud)
        self._modes, self._distance = None, 0.0
        self._quiet = int(self._particles_are_cheap)  # they count as one expedition

    def _typical(self, count: int) -> Array:
        if not self._modes:
            return super()._typical(count)
        # Each mode's centre, then draws in equal numbers, so that the faint ones are there.
        parts = self._modes.mixture.parts
        draws = Mixture(parts, np.ones(len(parts)), []).draw(count, self.rng(UPKEEP, 2))
        return np.column_stack([*(part.mean for part in parts), draws[:, len(parts) :]])

    def _fold(self) -> None:
        if modes := handover.as_modes(self.model, self.sample(), self.rows, several=True):
            self._adopt(modes)
        else:
            super()._fold()
