"""A fixed-size population over a `Memory`: the belief while it has several modes, or is curved."""

from functools import partial

import numpy as np

from nextshot.algorithms.engines.base import Engine, Forecast, Sample, Setup, forecast
from nextshot.algorithms.engines.bridge import FullBridge, arrival_of
from nextshot.algorithms.engines.memory import Memory
from nextshot.algorithms.engines.solver import Solver
from nextshot.algorithms.numerics.arrays import Array, State, effective_share, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.smc import REFRESH_BELOW, Cloud, anneal, pooled

_STRAIN = 16.0  # a squared residual that lands where the population is too thin to be trusted
# Early on, a wrong mode need not be surprising, above all if a learnt sigma can grow to cover it.
# So the window is solved again unasked, whenever the count grows by a factor, up to a last count.
_FIRST_ROUTINE, _ROUTINE, _ROUTINE_IF_LEARNT = 12, (2.5, 100), (1.5, 200)
_AGREEMENT = 1.0  # nats between solutions that are simply averaged
_SHAKEN = 0.05  # of the population's sd
_LEAST_TRACE = 8
_MERGE_EVERY = 32
_UPDATE, _SOLVE, _UPKEEP = range(3)  # separate random streams


class Search(Engine):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        dimension = self.model.space.dimension
        self.size = max(
            setup.config.particles or int(np.clip(500 * dimension, 1000, 3000)), 8 * dimension + 16
        )
        self.memory = Memory(setup)
        self.solver = Solver(self.memory, self.size)
        # The growth in the count from one solve to the next: more where each costs more.
        self._patience = min(1.1 + 0.025 * dimension, 1.5)
        self.tick = 0  # rows seen
        self.doubted = False  # whether the mode may be the wrong one
        self._solves, self._next_solve, self._next_routine = 0, dimension + 4, _FIRST_ROUTINE
        self.cloud: Cloud | None = None
        self.restart()

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        memory, model, cloud = self.memory, self.model, self._cloud
        if memory.drift and elapsed:
            kicks = self.setup.rng(self.tick, _UPKEEP).standard_normal(
                (len(memory.drift), self.size)
            )
            memory.gaps.append(elapsed)
            particles = np.vstack([cloud.particles, kicks])
            density = cloud.density - 0.5 * (np.square(kicks) + np.log(2 * np.pi)).sum(axis=0)
            cloud = cloud._replace(particles=particles, density=density)
        readings = memory.stamp(readings)
        values = model.space.values(memory.now(cloud.particles))
        mean, sigma = model.predict(values, readings, self.size), model.sigma(values, readings)
        expected = forecast(mean, sigma, cloud.weights)

        if not memory.drift and len(readings) >= max(len(memory), _LEAST_TRACE):
            self.note(readings, expected)
            self._choose_from(self.second_opinions(None, thorough=True))
        else:
            real = model.noise.log_likelihood(mean, sigma, readings)
            cloud, refreshes = self._anneal(cloud, readings, real)
            self.note(readings, expected)
            self.adopt(self._refreshed(cloud) if refreshes else cloud)
            if self.solve_is_due:
                self.settle(self.second_opinions(self._typical(), thorough=False))
        if memory.full or memory.unmerged > max(_MERGE_EVERY, len(memory) // 3):
            self.make_room()
        return expected

    def note(self, readings: Readings, expected: Forecast) -> None:
        """Remembers readings that are in the belief, and whether they cast doubt on it."""
        self.memory.add(readings)
        self.tick += len(readings)
        noise = self.model.noise
        strained = expected.surprise(readings, noise) > _STRAIN * noise.leniency
        if not readings.single:
            strained = strained.any()
        # While tracking, one wild reading that was expected, or comes late, is not worth a solve.
        excused = self.cloud is None and (self.setup.config.outliers or self.memory.anchor)
        self.doubted |= bool(strained and not excused)
        growth, last = _ROUTINE if expected.sigma is None else _ROUTINE_IF_LEARNT
        if self._next_routine <= self.tick and self._next_routine < last:
            self.doubted, self._next_routine = True, int(self.tick * growth)

    @property
    def solve_is_due(self) -> bool:
        return self.doubted and self.tick >= self._next_solve and not self.memory.drift

    def reconsider(self) -> None:
        self.settle(self.second_opinions(self._typical(), thorough=True))

    def second_opinions(self, known: Array | None, thorough: bool) -> list[Cloud]:
        """Solutions from scratch, to set against `known` draws: by both routes, or each in turn."""
        if self.memory.drift or not len(self.memory):
            return []
        rng, self._solves = self.setup.rng(self.tick, _SOLVE), self._solves + 1
        self.doubted, self._next_solve = False, int(self.tick * self._patience**2) + 2
        routes = [False, True] if thorough else [self._solves % 2 == 0]
        size = self.size if thorough else max(self.size // 2, min(self.size, 500))
        return [cloud for each in routes if (cloud := self.solver.solve(size, rng, each, known))]

    def settle(self, opinions: list[Cloud]) -> None:
        """Weighs the population against other solutions of the same window."""
        cloud = self._cloud
        # The junk floor may have moved since these densities were worked out.
        self.cloud = cloud._replace(density=self.memory.log_density(cloud.particles))
        clouds = [self.cloud, *(o for o in opinions if o.log_evidence > cloud.log_evidence - 15)]
        evidences = [each.log_evidence for each in clouds]
        if max(evidences) - min(evidences) > _AGREEMENT:
            self._choose_from(clouds)
            if abs(self._cloud.log_evidence - cloud.log_evidence) > 2:  # it may be wrong again
                self.doubted, self._next_solve = True, int(self.tick * self._patience) + 2
        elif len(clouds) > 1:
            self.adopt(pooled(clouds, self.size))

    def _choose_from(self, clouds: list[Cloud]) -> None:
        self.adopt(self.evened(self.solver.settle(clouds, self.setup.rng(self.tick, _SOLVE, 1))))

    def evened(self, cloud: Cloud) -> Cloud:
        if effective_share(cloud.weights) >= REFRESH_BELOW:
            return cloud
        return self.solver.refresh(cloud, self.setup.rng(self.tick, _UPKEEP, 1))

    def adopt(self, cloud: Cloud) -> None:
        self.cloud = cloud
        self.log_evidence = float(self.memory.log_base_evidence + cloud.log_evidence)
        self.effective_share = effective_share(cloud.weights)

    def restart(self) -> None:
        """From the base of a memory whose window is empty."""
        particles = self.memory.draw(self.size, self.setup.rng(self.tick, _UPKEEP, 2))
        self.adopt(Cloud.even(particles, self.memory.log_base(particles)))

    def sample(self) -> Sample:
        cloud = self._cloud
        points = self.model.space.gathered(self.memory.now(cloud.particles), cloud.weights)
        return Sample(points, cloud.weights)

    def state(self) -> State:
        cloud = self.cloud and list(self.cloud)
        counters = [self.tick, self.doubted, self._solves, self._next_solve, self._next_routine]
        return {
            **self._figures(),
            "cloud": cloud,
            "memory": self.memory.state(),
            "counters": counters,
        }

    def load(self, state: State) -> None:
        self._load_figures(state)
        self.memory.load(state["memory"])
        self.cloud = state["cloud"] and Cloud(*state["cloud"])
        self.tick, self.doubted, self._solves, self._next_solve, self._next_routine = state[
            "counters"
        ]

    @property
    def _cloud(self) -> Cloud:
        assert self.cloud is not None, "auto puts the population aside only while it tracks"
        return self.cloud

    def _typical(self) -> Array:
        return self._cloud.particles[:, resample(self._cloud.weights, 32, 0.5)]

    def _refreshed(self, cloud: Cloud) -> Cloud:
        """A chance to improve a cloud that has just been resampled and moved."""
        return cloud

    def _anneal(self, cloud: Cloud, readings: Readings, real: Array) -> tuple[Cloud, int]:
        bridge = FullBridge(self.memory, Readings(self.memory.table), readings)
        arrival = arrival_of(real, readings, self.model)
        rng = partial(self.setup.rng, self.tick, _UPDATE)
        after, refreshes = anneal(cloud, bridge, rng, arrival, shaken=self._is_shaken(cloud))
        if refreshes and readings.single:
            floor = self.model.noise.floor(readings)
            if after.log_evidence - cloud.log_evidence < floor + 1 and not (real > floor - 1).any():
                # Junk after all, and chasing it only thinned the population.
                gain = arrival.log_likelihood(1.0)
                return cloud._replace(
                    density=cloud.density + gain, log_evidence=cloud.log_evidence + floor
                ), 0
        return after, refreshes

    def _is_shaken(self, cloud: Cloud) -> bool:
        """Whether drift alone parts the copies that resampling makes, in every coordinate."""
        drift, gaps = self.memory.drift, self.memory.gaps
        if len(drift) < self.model.space.dimension or not gaps:
            return False
        sds = Gaussian.fit(self.memory.now(cloud.particles), cloud.weights).sds
        return all(
            walk.keep_and_sd(gaps[-1])[1] > _SHAKEN * sds[i] for i, walk in drift.walks.items()
        )

    def make_room(self) -> None:
        cloud, memory = self._cloud, self.memory
        was_full = memory.full
        memory.merge(self._typical())
        self.cloud = cloud._replace(density=memory.log_density(cloud.particles))
        if was_full and memory.crowded:
            if self.doubted and not memory.anchor:
                self.reconsider()
            rng = self.setup.rng(self.tick, _UPKEEP, 3)
            self.cloud = self.solver.refresh(self._cloud, rng, effort=2)  # clumps would be fitted
            memory.fold(Mixture.fit(*self.sample()), self.log_evidence)
            self.restart()
