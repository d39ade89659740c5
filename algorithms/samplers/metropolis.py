"""Metropolis-Hastings moves that spread a resampled population out again, with nothing to tune.

Each sweep gives every particle one of four proposals:

- the difference of two other particles, scaled. The two are neighbours in one coordinate, by a
  random distance, so the step has the size and shape of one mode as often as of the whole cloud;
- such a difference unscaled, which carries a particle from one mode to the same place in another;
- a step towards a fresh draw from the cloud's Gaussian, which is fastest once that fits;
- a fresh value of one coordinate from a standard normal, about its prior, which can find a mode
  that the population has lost.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian

_DIFFERENCES, _GAUSSIAN = 0.5, 0.42  # the shares of the particles; the rest redraw a coordinate
_SCALES = np.array([1.0, 1.0, 0.5, 0.5, 0.2, 0.06])
_PULLS = np.array([1.0, 1.0, 1.0, 0.6, 0.3])


def most_sweeps(core: int) -> int:
    return 4 + 2 * core


def spread_out(
    particles: Array,
    density: Array,
    log_density: Callable[[Array], Array],
    rng: np.random.Generator,
    *,
    core: int,
    effort: float = 1.0,
) -> tuple[Array, Array]:
    """Equally weighted particles after enough sweeps, and their log densities.

    Coordinates past the first `core` are a path's kicks.
    """
    count, wanted = particles.shape[1], effort * (0.6 + 0.15 * core)
    accepted = 0.0
    for sweep in range(math.ceil(effort * most_sweeps(core))):
        order = rng.permutation(count)
        particles, density = particles.take(order, axis=1), density[order]
        moving = _coordinates(len(particles), core, sweep)
        proposed = particles.copy()
        proposed[moving], log_ratio = _propose(particles[moving], rng)
        proposed_density = log_density(proposed)
        accept = np.log(rng.random(count)) < proposed_density - density + log_ratio
        # A step between two copies is no step, and one coordinate alone does not part them.
        ends = [moving[0], moving[-1]]
        moved = accept & (proposed[ends] != particles[ends]).all(axis=0)
        particles = np.where(accept, proposed, particles)
        density = np.where(accept, proposed_density, density)
        accepted += float(moved.mean()) / (1 if len(particles) == core else 2)
        if accepted > wanted:
            break
    return particles, density


def _coordinates(dimension: int, core: int, sweep: int) -> list[int]:
    """In turn: the newest kicks, those and the core, and everything."""
    newest = list(range(max(core, dimension - core), dimension))
    return [newest, [*range(core), *newest], list(range(dimension))][sweep % 3] or list(range(core))


def _propose(points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """For points in random order: the proposals, and log q(back) - log q(forth)."""
    dimension, count = points.shape
    first, second = int(_DIFFERENCES * count), int((_DIFFERENCES + _GAUSSIAN) * count)
    scales, pull, stay = _sizes(dimension, first, second - first)
    proposed, log_ratio = points.copy(), np.zeros(count)
    proposed[:, :first] += _differences(points[:, first:], scales, rng)

    # Each half's proposals are built from the other half, which keeps them reversible.
    cloud = Gaussian.fit(points[:, :first], np.full(first, 1 / first))
    white = cloud.whiten(points[:, first:second])
    moved = stay * white + pull * rng.standard_normal(white.shape)
    proposed[:, first:second] = cloud.place(moved)
    log_ratio[first:second] = (white * white - moved * moved).sum(axis=0) / -2

    which = rng.integers(dimension, size=count - second), np.arange(second, count)
    proposed[which] = fresh = rng.standard_normal(count - second)
    log_ratio[second:] = (np.square(fresh) - np.square(points[which])) / 2
    return proposed, log_ratio


@lru_cache(64)
def _sizes(dimension: int, differences: int, draws: int) -> tuple[Array, Array, Array]:
    scales = np.resize(_SCALES, differences) * min(1.7 / math.sqrt(dimension), 1.2)
    scales[:: len(_SCALES)] = 1.0
    pull = np.resize(_PULLS, draws)
    return scales, pull, np.sqrt(1 - pull * pull)


def _differences(others: Array, scales: Array, rng: np.random.Generator) -> Array:
    dimension, size = others.shape
    ranked = np.argsort(others[rng.integers(dimension)])
    reach, place, sign = rng.random((3, len(scales)))
    apart = ((size - 1) * (reach * reach * np.sqrt(reach))).astype(int) + 1
    lower = (place * (size - apart)).astype(int)
    steps = others.take(ranked[lower + apart], axis=1) - others.take(ranked[lower], axis=1)
    return np.asarray(steps * np.copysign(scales, sign - 0.5))
