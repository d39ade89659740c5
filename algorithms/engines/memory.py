"""The posterior in bounded memory: a base distribution, times the likelihood of a window of rows.

The base is the prior until the window first fills. Then the posterior is folded into a mixture of
Gaussians, the anchor, and the window starts again. Rows at the same settings are merged first, so
a stream that keeps to a few settings never folds and stays exact.

With drift, a particle is a whole path across the window: where it started, then the standard
normal kick that each drifting coordinate got in each gap. That keeps old rows valid however far
the parameters have moved since.
"""

import math

import numpy as np

from nextshot.algorithms.engines.base import Setup
from nextshot.algorithms.numerics.arrays import Array, State, Values
from nextshot.algorithms.numerics.gaussian import Gaussian, log_standard
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import SETTINGS, STEP, Readings, Row, merge_rows

MOST_GAPS = 48
_BLOCK = 2**15  # predictions worked on at a time, so that they stay in the processor's cache
_SURELY_REAL = 4.0  # nats above the junk floor


class Memory:
    gaps: list[float]  # the seconds that passed before each step of the paths
    _table: Array  # the rows up to the last merge
    _pending: list[Row]

    def __init__(self, setup: Setup) -> None:
        self.model, self.space, self.drift = setup.model, setup.model.space, setup.drift
        self._capacity = setup.config.window
        self._width = SETTINGS + len(self.model.setting_names)
        self.anchor: Mixture | None = None
        self.log_base_evidence = 0.0
        self._log_allowed = 0.0
        self._clear()
        if setup.start:
            self.fold(Mixture.of(setup.start), 0.0)

    def __len__(self) -> int:
        return len(self._table) + len(self._pending)

    @property
    def full(self) -> bool:
        return len(self) >= self._capacity or len(self.gaps) >= MOST_GAPS

    @property
    def unmerged(self) -> int:
        """The rows added since the last merge."""
        return len(self._pending)

    @property
    def crowded(self) -> bool:
        """So nearly full that merging again would gain little."""
        return len(self) > 0.75 * self._capacity or len(self.gaps) >= MOST_GAPS

    @property
    def table(self) -> Array:
        """The window's rows."""
        return np.vstack([self._table, *[self._pending] * bool(self._pending)])

    def add(self, readings: Readings) -> None:
        self._pending.extend(readings.rows)

    def stamp(self, readings: Readings) -> Readings:
        """The same readings, marked as taken after the gaps so far."""
        if not self.gaps:
            return readings
        table = np.array(readings.rows)
        table[:, STEP] = len(self.gaps)
        return Readings(table)

    def merge(self, particles: Array) -> None:
        """Merges the rows that are junk for none of these draws, as junk must stay separable."""
        table = self.table
        readings = Readings(table)
        margin = self.real_log_likelihood(particles, readings) - self.model.noise.floor(readings)
        real = np.atleast_2d(margin).min(axis=1) > _SURELY_REAL
        self._pending = []
        self._table = np.vstack([merge_rows(table[real]), table[~real]]) if real.any() else table

    def fold(self, posterior: Mixture, log_evidence: float) -> None:
        self.anchor, self.log_base_evidence, self._log_allowed = posterior, log_evidence, 0.0
        self._clear()
        if self.space.restricted:
            draws = posterior.draw(4000, np.random.default_rng(0))
            self._log_allowed = math.log(max(self.space.allows(draws).mean(), 1e-4))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Particles from the base, before any of the window's rows."""
        if anchor := self.anchor:
            start, _ = self.space.draw_allowed(lambda size: anchor.draw(size, rng), count)
        else:
            start = self.space.draw(count, rng)
        return np.vstack([start, rng.standard_normal((len(self.gaps) * len(self.drift), count))])

    def log_base(self, particles: Array) -> Array:
        start, kicks = particles[: self.space.dimension], particles[self.space.dimension :]
        if self.anchor:
            density = self.anchor.log_density(self.space.wrapped(start, self.anchor.mean))
            density -= self._log_allowed
        else:
            density = self.space.log_prior(start)
        if self.space.restricted:
            density = np.where(self.space.allows(start, at_start=not self.anchor), density, -np.inf)
        return density + log_standard(kicks) if len(kicks) else density

    def log_density(self, particles: Array) -> Array:
        """The posterior, whose integral is the evidence of the window's rows."""
        return self.log_base(particles) + self.log_likelihood(particles, Readings(self.table))

    def log_likelihood(self, particles: Array, readings: Readings, power: float = 1.0) -> Array:
        draws = particles.shape[1]
        total = np.zeros(draws)
        if not len(readings):
            return total
        values, path = self.space.values(particles), self._path(particles)
        for block in readings.split(max(_BLOCK // draws, 2)):
            real = self.model.log_likelihood(self._when(values, path, block), block, draws)
            each = self.model.noise.or_junk(real, block, power)
            total += each if block.single else each.sum(axis=0)
        return total

    def real_log_likelihood(self, particles: Array, readings: Readings) -> Array:
        """Of each row, if it is not junk."""
        values = self._when(self.space.values(particles), self._path(particles), readings)
        return self.model.log_likelihood(values, readings, particles.shape[1])

    def now(self, particles: Array) -> Array:
        """Where each particle's path ends."""
        points = particles[: self.space.dimension]
        if path := self._path(particles):
            points = points.copy()
            for index, steps in path.items():
                points[index] = steps[-1]
        return points

    def state(self) -> State:
        anchor = self.anchor and [[list(part) for part in self.anchor.parts], self.anchor.shares]
        figures = [self.log_base_evidence, self._log_allowed, len(self._table)]
        return {"anchor": anchor, "figures": figures, "table": self.table, "gaps": self.gaps}

    def load(self, state: State) -> None:
        anchor, table = state["anchor"], state["table"]
        self.anchor = anchor and Mixture([Gaussian(*part) for part in anchor[0]], anchor[1])
        self.log_base_evidence, self._log_allowed, merged = state["figures"]
        self._table, self._pending, self.gaps = table[:merged], list(table[merged:]), state["gaps"]

    def _clear(self) -> None:
        self._table, self._pending, self.gaps = np.empty((0, self._width)), [], []

    def _path(self, particles: Array) -> dict[int, Array]:
        """Each drifting coordinate at each step, (gaps + 1, draws)."""
        if not self.gaps:
            return {}
        kicks = particles[self.space.dimension :].reshape(len(self.gaps), len(self.drift), -1)
        path = {}
        for order, (index, walk) in enumerate(self.drift.walks.items()):
            steps = [particles[index]]
            for gap, kick in zip(self.gaps, kicks[:, order], strict=True):
                steps.append(walk.step(steps[-1], gap, kick))
            path[index] = np.array(steps)
        return path

    def _when(self, values: Values, path: dict[int, Array], readings: Readings) -> Values:
        """`values`, with each drifting parameter as it was when each row was read."""
        if not path:
            return values
        steps = int(readings.step) if readings.single else readings.step[:, 0].astype(int)
        names, axes = self.space.names, self.space.axes
        return values | {names[i]: axes[i].value(each[steps]) for i, each in path.items()}
