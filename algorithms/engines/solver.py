"""Solves a memory's posterior from scratch, and settles rival solutions by importance sampling.

A population that took the readings one at a time may have lost the right mode early, and the
evidence that it summed on the way can run low by many nats. Fresh annealing runs, by two different
routes, look for what it missed. Population Monte Carlo over all of them together then gives each
mode its true weight, and the evidence.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from nextshot.algorithms import pmc
from nextshot.algorithms.annealing import Cloud, anneal, refresh
from nextshot.algorithms.arrays import Array, effective_share, normalise, resample
from nextshot.algorithms.axes import PERIOD
from nextshot.algorithms.engines.bridges import Collapsed, CollapsedBridge, FullBridge
from nextshot.algorithms.engines.memory import Memory
from nextshot.algorithms.readings import Readings

_TRUSTED = 0.08  # the effective share at which importance sampling is believed
_HOPELESS = 60.0  # nats behind the best solution
_ITERATIONS = 8


class Solver:
    """For models without drift. Evidence is that of the window's rows, given the base."""

    def __init__(self, memory: Memory, size: int) -> None:
        self._memory, self._size = memory, size

    def solve(self, known: list[Cloud], rng: np.random.Generator) -> Cloud:
        table = self._memory.table
        # In order, a sweep resolves a frequency from coarse to fine. Shuffled, it meets a peak early.
        ordered = self._anneal_collapsed(table, rng) if self._collapses else None
        fresh = [ordered or self._anneal(table, rng), self._anneal(rng.permutation(table), rng)]
        return self.settle([*known, *fresh], rng)

    def settle(self, clouds: list[Cloud], rng: np.random.Generator) -> Cloud:
        """One cloud from several of the same posterior. If sampling fails, the most evident one."""
        best = max(clouds, key=lambda cloud: cloud.log_evidence)
        clouds = [each for each in clouds if each.log_evidence >= best.log_evidence - _HOPELESS]
        share = self._size // len(clouds)
        pooled = np.hstack(
            [c.particles[:, resample(c.weights, share, rng.random())] for c in clouds]
        )
        pooled = self._memory.space.gathered(pooled, np.full(pooled.shape[1], 1 / pooled.shape[1]))
        for sampler in [self._sample_collapsed] * self._collapses + [self._sample]:
            cloud = sampler(pooled, rng)
            # Well short of a known evidence, the sampler has missed something, such as junk.
            if (
                effective_share(cloud.weights) > _TRUSTED
                and cloud.log_evidence > best.log_evidence - 3
            ):
                return cloud
        return best

    def refresh(self, cloud: Cloud, rng: np.random.Generator, effort: float = 1.0) -> Cloud:
        table = self._memory.table
        return refresh(
            cloud, FullBridge(self._memory, Readings(table), Readings(table[:0])), 1.0, rng, effort
        )

    @cached_property
    def _collapsed(self) -> Collapsed:
        return Collapsed(self._memory.model)

    @property
    def _collapses(self) -> bool:
        return not self._memory.anchor and bool(self._collapsed.linear)

    def _anneal(self, table: Array, rng: np.random.Generator) -> Cloud:
        particles = self._memory.draw(self._size, rng)
        cloud = Cloud.even(particles, self._memory.log_base(particles))
        for start, stop in _doubling(len(table)):
            bridge = FullBridge(self._memory, Readings(table[:start]), Readings(table[start:stop]))
            cloud, _ = anneal(cloud, bridge, lambda: rng)
        return cloud

    def _anneal_collapsed(self, table: Array, rng: np.random.Generator) -> Cloud | None:
        collapsed = self._collapsed
        particles = self._memory.draw(self._size // 2, rng)[collapsed.nonlinear]
        cloud = Cloud.even(particles, collapsed.log_prior(particles))
        if not collapsed.nonlinear:
            return None
        for start, stop in _doubling(len(table)):
            old, both = Readings(table[:start]), Readings(table[:stop])
            cloud, _ = anneal(
                cloud, CollapsedBridge(collapsed, self._memory.model, old, both), lambda: rng
            )
        chosen = resample(cloud.weights, self._size, rng.random())
        expanded = self._expand(
            cloud.particles[:, chosen], cloud.log_evidence - cloud.density[chosen], rng
        )
        return (
            expanded
            if effective_share(expanded.weights) > _TRUSTED / 4 and expanded.log_evidence > -np.inf
            else None
        )

    def _sample(self, start: Array, rng: np.random.Generator) -> Cloud:
        particles, log_weights = self._pmc(
            self._memory.log_density, start, list(range(len(start))), rng
        )
        weights, log_sum = normalise(log_weights)
        return Cloud(
            particles, weights, self._memory.log_density(particles), log_sum - np.log(weights.size)
        )

    def _sample_collapsed(self, start: Array, rng: np.random.Generator) -> Cloud:
        collapsed, readings = self._collapsed, Readings(self._memory.table)

        def log_target(nonlinear: Array) -> Array:
            return collapsed.log_prior(nonlinear) + collapsed.log_likelihood(nonlinear, readings)

        if not collapsed.nonlinear:
            return self._expand(np.zeros((0, self._size)), np.zeros(self._size), rng)
        particles, log_weights = self._pmc(log_target, start, collapsed.nonlinear, rng)
        return self._expand(particles, log_weights - log_target(particles), rng)

    def _pmc(
        self,
        log_target: Callable[[Array], Array],
        start: Array,
        indices: list[int],
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Draws of the coordinates at `indices`, and their log weights."""
        periodic = [
            row for row, index in enumerate(indices) if index in self._memory.space.periodic
        ]
        start = start[indices]
        centre = (start[periodic].max(axis=1) + start[periodic].min(axis=1)) / 2

        def within_one_period(rows: Array) -> Array:
            inside = (np.abs(rows[:, periodic] - centre) <= PERIOD / 2).all(axis=1)
            return np.where(inside, log_target(np.ascontiguousarray(rows.T)), -np.inf)

        drawn, _ = pmc.sample(
            within_one_period, start.T, rng, size=self._size, iterations=_ITERATIONS
        )
        return np.ascontiguousarray(drawn.points.T), drawn.log_weights

    def _expand(
        self, nonlinear: Array, log_inverse_proposal: Array, rng: np.random.Generator
    ) -> Cloud:
        """Adds the linear parameters, and weighs the whole against the true posterior."""
        particles, log_conditional = self._collapsed.expand(
            nonlinear, Readings(self._memory.table), rng
        )
        possible = np.isfinite(particles).all(axis=0)
        particles = np.where(possible, particles, 0.0)
        density = self._memory.log_density(particles)
        log_weights = np.fmax(density + log_inverse_proposal - log_conditional, -np.inf)
        weights, log_sum = normalise(
            np.where(possible & (log_weights < np.inf), log_weights, -np.inf)
        )
        return Cloud(particles, weights, density, log_sum - np.log(weights.size))


def _doubling(length: int) -> Iterator[tuple[int, int]]:
    start = 0
    while start < length:
        stop = min(max(2 * start, 4), length, start + 256)
        yield start, stop
        start = stop
