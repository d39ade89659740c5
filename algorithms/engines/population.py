"""`engine = "population"`: particles from the first reading to the last. `auto` builds on it.

A reading reweights the particles. When too few still count, annealing carries them to the new
posterior. The window is solved again whenever the count has doubled, and sooner when in doubt.
"""

import copy
import math
from functools import partial

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.base import Engine, Posterior
from nextshot.algorithms.engines.bridge import RowBridge
from nextshot.algorithms.engines.solver import Solver
from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample, effective_share, resample
from nextshot.algorithms.numerics.gaussian import log_standard
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers import smc
from nextshot.algorithms.samplers.smc import Cloud

KICKS, ANNEALING, SOLVING, UPKEEP = range(4)  # separate random streams
CHEAP = 0.03  # nominal seconds
_TYPICAL = 16
_FOR_AN_ESTIMATE = 3000  # particles, at least


class PopulationEngine(Engine):
    STATE = (*Engine.STATE, "window", "_cloud", "_doubted", "_solved_at")

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        super().__init__(model, seed)
        dimension = model.space.dimension
        usual = int(np.clip(tuning.PARTICLES_PER_UNKNOWN * dimension, 800, 2000))
        self._size = max(model.stream.particles or usual, 8 * dimension + 16)
        self.window = Window(model)
        self._patience = round(tuning.PATIENCE * (1 + dimension / 16))
        self._cloud: Cloud | None = None
        self._doubted, self._solved_at = False, 0
        self._posterior: Posterior | None = None  # until the next change
        self._draw_from_base()

    @property
    def work(self) -> float:
        return self.window.budget.spent

    @property
    def held_rows(self) -> Array | None:
        return self.window.rows.table if self._is_solvable and not self.window.base else None

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        self._posterior = None
        with self.window.budget.apart(math.inf):
            expected = self._reweight(readings, elapsed)
            self._keep_up(len(readings))
        return expected

    def resume(self, start: Mixture, log_evidence: float) -> None:
        self.window.fold(start, log_evidence)
        self._draw_from_base()

    def doubt(self, dispersion: float | None = None) -> None:
        self._doubted, self._posterior = self._is_solvable, None
        if dispersion and len(self.window):
            self.window.relax(dispersion)
            if cloud := self._cloud:
                gain = self.window.log_density(cloud.particles) - cloud.density
                self._hold(cloud.reweighted(np.fmax(gain, -np.inf)))

    def catch_up(self) -> None:
        if self._doubted:
            self._posterior = None
            with self.window.budget.apart(tuning.WORK_PER_ESTIMATE):
                self._solve(thorough=True)

    def sample(self, coarse: bool = False) -> Sample:
        assert self._cloud
        points, weights = self.window.now(self._cloud.particles), self._cloud.weights
        return Sample(self.model.space.gathered(points, weights), weights)

    def posterior(self, quick: bool = False) -> Posterior:
        if not self._is_solvable:
            return super().posterior()
        quick = quick and self.window.cost_of_moving(self._size) > CHEAP
        if self._posterior and not quick:
            return self._posterior
        engine = copy.copy(self)  # so that asking changes nothing
        engine.window = copy.copy(self.window)
        engine.window.budget = copy.copy(self.window.budget)
        if quick:
            return engine._as_it_stands(quick) or super().posterior()._replace(solved=False)
        found = None
        if not self._doubted:
            found = (
                engine._solved(tuning.WORK_PER_POLISH)
                if self._is_rough
                else engine._as_it_stands(quick)
            )
        found = found or engine._solved(tuning.WORK_PER_ESTIMATE)
        found = found or Engine.posterior(engine)._replace(solved=False)
        self._posterior = found
        return found

    def _as_it_stands(self, quick: bool) -> Posterior | None:
        """None if the window shows that the belief is off."""
        return super().posterior()

    def _solved(self, work: float) -> Posterior | None:
        self._size = max(self._size, _FOR_AN_ESTIMATE)
        with self.window.budget.apart(work):
            self._solve(thorough=True)
        return None if self.is_behind else self._as_it_stands(quick=False)

    @property
    def _is_rough(self) -> bool:
        """Whether it has particles that population Monte Carlo has not just weighed."""
        return self._solved_at < self.rows

    @property
    def _is_solvable(self) -> bool:
        return bool(len(self.window)) and not self.window.gaps

    def _can_afford_a_solve(self) -> bool:
        return self.window.budget.credit > 0

    @property
    def _solve_is_due(self) -> bool:
        window = self.window
        waited = self.rows - self._solved_at > tuning.DOUBTED_GROWTH * len(window) or window.full
        if self._doubted and waited and self._can_afford_a_solve():
            return True
        return self.rows >= max(tuning.SOLVE_GROWTH * self._solved_at, window.space.dimension + 4)

    def _reweight(self, readings: Readings, elapsed: float) -> Forecast:
        window, model, cloud = self.window, self.model, self._cloud
        assert cloud
        if model.drift and elapsed:
            kicks = self.rng(KICKS).standard_normal((len(model.drift), cloud.weights.size))
            window.gaps.append(elapsed)
            particles = np.vstack([cloud.particles, kicks])
            cloud = cloud._replace(particles=particles, density=cloud.density + log_standard(kicks))
        readings = window.stamp(readings)
        values = model.space.values(window.now(cloud.particles))
        mean = model.predict(values, readings, cloud.weights.size)
        sigma, bridge = model.sigma(values, readings, mean), RowBridge(window, readings)
        real = model.likelihood.log_density(mean, sigma, readings)
        arrival, may = (
            bridge.arrival(cloud.particles, real),
            partial(self._may_anneal, len(readings)),
        )
        after = smc.anneal(cloud, bridge, partial(self.rng, ANNEALING), arrival, may)
        if after and after.particles is not cloud.particles and readings.single:
            gain = after.log_evidence - cloud.log_evidence
            if gain < readings.floor + 1 and not (real > readings.floor - 1).any():
                # An outlier after all, and chasing it only thinned the population.
                after = cloud.reweighted(arrival.log_likelihood(1.0))
        window.rows.extend(readings.rows)
        if after:
            self._hold(after)
        else:
            self._fall_behind()
        return Forecast.of(mean, sigma, cloud.weights)

    def _may_anneal(self, rows: int) -> bool:
        return True

    def _fall_behind(self) -> None:
        raise NotImplementedError

    def _keep_up(self, rows: int) -> None:
        """Whatever is due, once `rows` more have been taken in."""
        self.rows += rows
        window = self.window
        if self._solve_is_due and self._is_solvable:
            self._solve(thorough=False)
        if window.untidy:
            was_full = window.full
            if not window.merge(self._typical(_TYPICAL)) and was_full:
                self._make_room()
            self._rescore()

    def _solve(self, thorough: bool) -> None:
        self._doubted, self._solved_at = False, self.rows
        solver = Solver(self.window, self._cloud, None, self.rng(SOLVING))
        solver.search(self._typical(3), self._patience, thorough=True)
        if cloud := solver.particles(self._size, polish=True):
            self._hold(cloud)

    def _typical(self, count: int) -> Array:
        assert self._cloud
        return self._cloud.particles[:, resample(self._cloud.weights, count, 0.5)]

    def _hold(self, cloud: Cloud) -> None:
        self._cloud, self.effective_share = cloud, effective_share(cloud.weights)
        self.log_evidence = float(self.window.log_base_evidence + cloud.log_evidence)

    def _rescore(self) -> None:
        """After the window has changed its rows, but not its posterior."""
        if cloud := self._cloud:
            density = self.window.log_density(cloud.particles)
            log_evidence = self.log_evidence - self.window.log_base_evidence
            self._cloud = cloud._replace(density=density, log_evidence=log_evidence)

    def _draw_from_base(self) -> None:
        particles = self.window.draw(self._size, self.rng(UPKEEP))
        self._hold(Cloud.even(particles, self.window.log_base(particles)))

    def _make_room(self) -> None:
        window, rng = self.window, self.rng(UPKEEP, 1)
        if not window.gaps:
            window.thin(rng.permutation(self._typical(window.test_points), axis=1), rng)
            return
        self._rescore()
        assert self._cloud
        self._cloud = self._refreshed(self._cloud, effort=2)  # or its clumps would be fitted
        self._fold()

    def _refreshed(self, cloud: Cloud, effort: float = 1.0) -> Cloud:
        bridge = RowBridge(self.window, Readings(self.window.rows.table[:0]))
        return smc.refresh(cloud, bridge, 1.0, self.rng(UPKEEP, 3), effort)

    def _fold(self) -> None:
        self.resume(Mixture.fit(*self.sample(), self.model.space.periodic), self.log_evidence)
