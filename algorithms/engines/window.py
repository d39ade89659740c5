"""The posterior in bounded memory: a base distribution, times the likelihood of a window of rows.

Rows at the same settings are merged, so a stream that keeps to few settings stays exact. A window
that fills anyway is thinned to a coreset, which is still a likelihood and can be solved again.

With drift, a particle is a whole path across the window: where it started, then the standard
normal kick that each drifting coordinate got in each gap. That keeps old rows valid however far
the parameters have moved since. When the paths get long, the posterior becomes the new base.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.budget import Budget
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.numerics.buffer import Buffer
from nextshot.algorithms.numerics.coreset import coreset_weights
from nextshot.algorithms.numerics.gaussian import log_standard
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import COUNT, SETTINGS, STEP, Readings, merge_rows, repeated
from nextshot.algorithms.samplers.metropolis import most_sweeps
from nextshot.algorithms.snapshots.state import Stateful

_BLOCK = 2**14  # predictions worked on at a time, so that they stay in the processor's cache
_TRACES = 32  # likewise, of a model of whole traces
_SURELY_REAL = 4.0  # nats above a row's floor
_UNDERFLOW = 600.0  # nats
_REACH = 7.0  # sds, out to which a coreset is made to agree


class Window(Stateful):
    STATE = (
        "base",
        "log_base_evidence",
        "_log_allowed",
        "rows",
        "_merged",
        "gaps",
        "budget",
        "faintest",
    )

    def __init__(self, model: Model) -> None:
        self.model, self.space, self.drift = model, model.space, model.drift
        self.rows, self.budget = Buffer(SETTINGS + len(model.setting_names)), Budget()
        # A coreset needs a few rows for each term of a quadratic.
        self.test_points = (self.space.dimension + 1) * (self.space.dimension + 2) + 32
        self._capacity = max(model.stream.window, 4 * self.test_points)
        self.faintest = tuning.FAINTEST_MODE  # nats behind the best, at which a mode is dropped
        self.fold(None, 0.0)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def full(self) -> bool:
        return len(self.rows) >= self._capacity or len(self.gaps) >= tuning.LONGEST_PATH

    @property
    def untidy(self) -> bool:
        return len(self.rows) >= min(64 + 2 * self._merged, self._capacity) or self.full

    @property
    def readings(self) -> Readings:
        return Readings(self.rows.table)

    def stamp(self, readings: Readings) -> Readings:
        """The same readings, marked as taken after the gaps so far."""
        if not self.gaps:
            return readings
        table = np.array(readings.rows)
        table[:, STEP] = len(self.gaps)
        return Readings(table)

    def merge(self, typical: Array) -> bool:
        """Merges the rows that no draw takes for junk. Returns whether that left enough room."""
        margins = [real - block.floor for block, real in self._blocks(typical, self.readings)]
        real = (np.vstack(margins).min(axis=1) > _SURELY_REAL) & self.model.likelihood.mergeable
        self.rows.table = merge_rows(self.rows.table, real)
        self._merged = len(self)
        return len(self) < 0.75 * self._capacity and not self.full

    def relax(self, dispersion: float) -> None:
        """For noise with so many times its stated variance, which also makes all odds weaker."""
        self.rows.table = relaxed(self.rows.table, dispersion)
        self.faintest = min(tuning.FAINTEST_MODE * dispersion, _UNDERFLOW)

    def thin(self, typical: Array, rng: np.random.Generator) -> None:
        """Halves the window, and keeps its likelihood the same at and around these draws."""
        near = typical.shape[1] // 2
        points = typical.copy()
        points[:, near:] += _REACH * (typical[:, near:] - np.roll(typical[:, near:], 1, axis=1))
        blocks = self._blocks(points, self.readings)
        terms = np.vstack([self.model.outliers.mix(real, block) for block, real in blocks])
        usual = terms[:, :near].mean(axis=1)
        terms -= usual[:, None]
        terms[:, near:] /= _REACH**2
        terms = np.column_stack([terms, usual, self.rows.table[:, COUNT]])  # so the fit holds too
        weights = coreset_weights(terms, self._capacity // 2, rng)
        self.log_base_evidence += float(usual.sum() - weights.dot(usual))
        self.rows.table = repeated(self.rows.table, weights)[weights > 0]
        self._merged = len(self)

    def fold(self, base: Mixture | None, log_evidence: float) -> None:
        """Empties the window, and takes `base` in place of the prior."""
        self.base, self.log_base_evidence, self._log_allowed = base, log_evidence, 0.0
        self.rows.table, self._merged = self.rows.table[:0], 0
        self.gaps: list[float] = []  # the seconds that passed before each step of the paths
        if base and self.space.restricted:
            draws = base.draw(4000, np.random.default_rng(0))
            self._log_allowed = math.log(max(self.space.allows(draws).mean(), 1e-4))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From the base."""
        if base := self.base:
            return self.space.draw_allowed(lambda size: base.draw(size, rng), count)[0]
        return self.space.draw(count, rng)

    def log_base(self, particles: Array, waived: Collection[Formula] = ()) -> Array:
        start, kicks = particles[: self.space.dimension], particles[self.space.dimension :]
        density = self.base.log_density(start) if self.base else self.space.log_prior(start)
        if self.space.restricted:
            allowed = self.space.allows(start, not self.base, waived)
            density = np.where(allowed, density - self._log_allowed, -np.inf)
        return density + log_standard(kicks) if len(kicks) else density

    def log_density(self, particles: Array) -> Array:
        """The posterior, whose integral is the evidence of the window's rows."""
        return self.log_base(particles) + self.log_likelihood(particles, self.readings)

    def log_likelihood(self, particles: Array, readings: Readings, power: Any = None) -> Array:
        """`power` tempers it: one number, or a column with one for each row."""
        if self.model.rows_at_once and particles.shape[1] > _TRACES:
            pieces = np.array_split(particles, math.ceil(particles.shape[1] / _TRACES), axis=1)
            return np.concatenate([self.log_likelihood(x, readings, power) for x in pieces])
        total, done = np.zeros(particles.shape[1]), 0
        for block, real in self._blocks(particles, readings):
            own = power[done : done + len(block)] if isinstance(power, np.ndarray) else power
            each = self.model.outliers.mix(real, block, own)
            total, done = total + (each if each.ndim == 1 else each.sum(axis=0)), done + len(block)
        return total

    def real_log_likelihood(self, particles: Array, readings: Readings) -> Array:
        """Of each row, if it is no outlier."""
        return np.vstack([real for _, real in self._blocks(particles, readings)])

    def cost(self, draws: int, rows: int) -> float:
        """The nominal seconds of a likelihood, with the bookkeeping that goes round it."""
        d = self.space.dimension
        each = (8 + self.model.size) * (1e-9 * draws * max(rows, self.model.rows_at_once) + 2e-6)
        return 2e-4 + 6e-8 * draws * (d + d * d / 10 + len(self.gaps)) + each

    def cost_of_slopes(self, draws: int, rows: int) -> float:
        """The same with its gradient."""
        return 3 * self.cost(draws, rows)

    def cost_of_moving(self, particles: int, new_rows: int = 0) -> float:
        return most_sweeps(self.space.dimension) * self.cost(particles, len(self) + new_rows)

    def now(self, particles: Array) -> Array:
        """Where each particle's path ends."""
        points = particles[: self.space.dimension]
        if path := self._path(particles):
            points = points.copy()
            points[self.drift.drifting] = [steps[-1] for steps in path.values()]
        return points

    def _blocks(self, particles: Array, readings: Readings) -> Iterator[tuple[Readings, Array]]:
        if not len(readings):
            return
        draws, names, axes = particles.shape[1], self.space.names, self.space.axes
        self.budget.spend(self.cost(draws, len(readings)))
        values: Values = self.space.values(particles)
        path = self._path(particles)
        for block in readings.split(max(_BLOCK // draws, 2, self.model.rows_at_once)):
            for index, steps in path.items():  # as it was when each row was read
                step = int(block.step) if block.single else block.step[:, 0].astype(int)
                values[names[index]] = axes[index].value(steps[step])
            yield block, self.model.log_likelihood(values, block, draws)

    def _path(self, particles: Array) -> dict[int, Array]:
        """Each drifting coordinate at each step, (gaps + 1, draws)."""
        if not self.gaps:
            return {}
        kicks = particles[self.space.dimension :].reshape(len(self.gaps), len(self.drift), -1)
        path = {}
        for order, (index, process) in enumerate(self.drift.processes.items()):
            steps, rate = [particles[index]], self.drift.rate(index, particles)
            for gap, kick in zip(self.gaps, kicks[:, order], strict=True):
                steps.append(process.step(steps[-1], gap, rate, kick))
            path[index] = np.array(steps)
        return path
