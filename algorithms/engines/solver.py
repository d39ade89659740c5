"""Solves a memory's posterior from scratch, and settles rival solutions by importance sampling.

A population that took the readings one at a time may have lost the right mode early, and the
evidence that it summed on the way can run low by many nats. Fresh annealing runs, by two different
routes, look for what it missed. Population Monte Carlo over all of them together then gives each
mode its true weight, and the evidence.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from nextshot.algorithms import pmc
from nextshot.algorithms.engines.bridge import FullBridge
from nextshot.algorithms.engines.collapsed import Collapsed, CollapsedBridge
from nextshot.algorithms.engines.memory import Memory
from nextshot.algorithms.models.transforms import PERIOD
from nextshot.algorithms.numerics.arrays import Array, effective_share, normalise, resample
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.smc import Bridge, Cloud, anneal, pooled, refresh

_TRUSTED = 0.08  # the effective share at which importance sampling is believed
_HOPELESS = 60.0  # nats behind the best solution
_AFFORDABLE = 4000  # rows times the square of the unknowns
_ENOUGH_TO_AGREE, _MOST_AT_ONCE = 256, 512  # rows
_ITERATIONS = 8


class Solver:
    """For models without drift. Evidence is that of the window's rows, given the base."""

    def __init__(self, memory: Memory, size: int) -> None:
        self._memory, self._size = memory, size

    def solve(
        self, size: int, rng: np.random.Generator, shuffled: bool, known: Array | None
    ) -> Cloud | None:
        """None if the first few hundred rows show nothing better than the `known` draws.

        In order, a sweep resolves a frequency from coarse to fine. Shuffled, it meets a peak early.
        """
        memory = self._memory
        table = rng.permutation(memory.table) if shuffled else memory.table
        # Only the full model can tell junk, so it takes the shuffled route while that is cheap.
        cheap = len(table) * memory.space.dimension**2 <= _AFFORDABLE
        if self._collapses and self._collapsed.nonlinear and not (shuffled and cheap):
            cloud = self._solve_collapsed(table, size, rng, known)
            if cloud is None or _is_usable(cloud, _TRUSTED / 4):
                return cloud
        particles = memory.draw(size, rng)
        start = Cloud.even(particles, memory.log_base(particles))
        return _anneal_through(table, start, partial(FullBridge.between, memory), rng, known)

    def settle(self, clouds: list[Cloud], rng: np.random.Generator) -> Cloud:
        """One cloud from several of the same posterior. If sampling fails, the most evident one."""
        best = max(clouds, key=lambda cloud: cloud.log_evidence)
        clouds = [each for each in clouds if each.log_evidence >= best.log_evidence - _HOPELESS]
        share = self._size // len(clouds)
        start = np.hstack(
            [c.particles[:, resample(c.weights, share, rng.random())] for c in clouds]
        )
        start = self._memory.space.gathered(start)
        for sampler in [self._sample_collapsed] * self._collapses + [self._sample]:
            cloud = sampler(start, rng)
            # Well short of a known evidence, the sampler has missed something, such as junk.
            if _is_usable(cloud, _TRUSTED) and cloud.log_evidence > best.log_evidence - 3:
                return cloud
        return pooled([best], self._size)

    def refresh(self, cloud: Cloud, rng: np.random.Generator, effort: float = 1.0) -> Cloud:
        table = self._memory.table
        return refresh(cloud, FullBridge.between(self._memory, table, table[:0]), 1.0, rng, effort)

    @cached_property
    def _collapsed(self) -> Collapsed:
        return Collapsed(self._memory.model)

    @property
    def _collapses(self) -> bool:
        return not self._memory.anchor and bool(self._collapsed.linear)

    def _solve_collapsed(
        self, table: Array, size: int, rng: np.random.Generator, known: Array | None
    ) -> Cloud | None:
        collapsed = self._collapsed
        particles = self._memory.draw(min(size, 1000), rng)[collapsed.nonlinear]
        start = Cloud.even(particles, collapsed.log_prior(particles))
        known = None if known is None else known[collapsed.nonlinear]
        cloud = _anneal_through(table, start, partial(CollapsedBridge, collapsed), rng, known)
        if cloud is None:
            return None
        chosen = resample(cloud.weights, size, rng.random())
        log_proposal = cloud.density[chosen] - cloud.log_evidence
        return self._expand(cloud.particles[:, chosen], -log_proposal, rng)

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


def _anneal_through(
    table: Array,
    cloud: Cloud,
    make_bridge: Callable[[Array, Array], Bridge],
    rng: np.random.Generator,
    known: Array | None,
) -> Cloud | None:
    """Takes in the rows a few at first, then twice as many each time."""
    done = 0
    while done < len(table):
        stop = min(max(2 * done, 4), done + _MOST_AT_ONCE)
        bridge = make_bridge(table[:done], table[done:stop])
        (cloud, _), done = anneal(cloud, bridge, lambda: rng), stop
        if known is not None and _ENOUGH_TO_AGREE <= done < len(table):
            shortfall = np.median(cloud.density) - np.median(bridge.log_density(known, 1.0))
            if shortfall < bridge.core + 5:
                return None
    return cloud


def _is_usable(cloud: Cloud, least_share: float) -> bool:
    return cloud.log_evidence > -np.inf and effective_share(cloud.weights) > least_share
