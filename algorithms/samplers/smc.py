"""Sequential Monte Carlo: carries a population from one posterior to the next, in gentle steps.

New readings are let in by a power that rises from 0 to 1. After each rise the particles are
resampled and moved, so a reading can be any number of times sharper than the population is dense.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from nextshot.algorithms.numerics.arrays import (
    Array,
    effective_share,
    longest_step,
    normalise,
    resample,
)
from nextshot.algorithms.samplers.metropolis import spread_out

REFRESH_BELOW = 0.5  # effective share
_GENTLE = 0.4
_MOST_STAGES = 400


class Cloud(NamedTuple):
    particles: Array
    weights: Array  # normalised
    density: Array  # the log density of the target at each particle
    log_evidence: float  # the log of the target's integral

    @classmethod
    def even(cls, particles: Array, density: Array, log_evidence: float = 0.0) -> "Cloud":
        return cls(particles, np.full(density.size, 1 / density.size), density, log_evidence)


class Arrival(NamedTuple):
    """New readings, as one population sees them."""

    log_likelihood: Callable[[float], Array]  # at a power above 0
    # If the readings look like junk to nearly every particle, a power too small to hide them. They
    # may only be sharp: taken in one step, they would then be set aside for no good reason.
    revealing_power: Callable[[], float | None]


class Bridge(Protocol):
    """From a posterior (power 0) to the one after some more readings (power 1)."""

    core: int  # see `spread_out`

    def log_density(self, particles: Array, power: float) -> Array: ...

    def arrival(self, particles: Array) -> Arrival: ...

    def tidy(self, particles: Array) -> Array:
        """The same particles, with periodic coordinates gathered."""


def pooled(clouds: Sequence[Cloud], size: int) -> Cloud:
    """The average of independent runs, each counting by the evidence that it found."""
    shares, log_sum = normalise(np.array([cloud.log_evidence for cloud in clouds]))
    weights = [cloud.weights * share for cloud, share in zip(clouds, shares, strict=True)]
    chosen = resample(np.concatenate(weights), size, 0.5)
    particles = np.hstack([cloud.particles for cloud in clouds])[:, chosen]
    density = np.concatenate([cloud.density for cloud in clouds])[chosen]
    return Cloud.even(particles, density, log_sum - math.log(len(clouds)))


def anneal(
    cloud: Cloud,
    bridge: Bridge,
    rng: Callable[[], np.random.Generator],
    arrival: Arrival | None = None,
    shaken: bool = False,
) -> tuple[Cloud, int]:
    """The cloud at power 1, and how often it was moved. `rng` is called only if needed.

    If the cloud will be `shaken` before its next use, the last resampling needs no moves.
    """
    power, refreshes, generator = 0.0, 0, None
    while power < 1:
        arrival = arrival or bridge.arrival(cloud.particles)
        before = arrival.log_likelihood(power) if power else 0.0
        step, gain = _next_step(cloud.weights, arrival, power, before, refreshes >= _MOST_STAGES)
        power = 1.0 if step >= 1 - power else power + step
        weights, log_mean = normalise(np.log(cloud.weights) + gain)
        cloud = Cloud(cloud.particles, weights, cloud.density + gain, cloud.log_evidence + log_mean)
        if power == 1 and effective_share(weights) >= REFRESH_BELOW:
            break
        if power == 1 and shaken:
            return pooled([cloud], weights.size), refreshes
        generator = generator or rng()
        cloud, refreshes, arrival = refresh(cloud, bridge, power, generator), refreshes + 1, None
    return cloud, refreshes


def refresh(
    cloud: Cloud, bridge: Bridge, power: float, rng: np.random.Generator, effort: float = 1.0
) -> Cloud:
    chosen = resample(cloud.weights, cloud.weights.size, rng.random())
    particles, density = spread_out(
        bridge.tidy(cloud.particles[:, chosen]),
        cloud.density[chosen],
        lambda moved: bridge.log_density(moved, power),
        rng,
        core=bridge.core,
        effort=effort,
    )
    return Cloud.even(particles, density, cloud.log_evidence)


def _next_step(
    weights: Array, arrival: Arrival, power: float, before: Array | float, hurry: bool
) -> tuple[float, Array]:
    gains: dict[float, Array] = {}

    def gain(step: float) -> Array:
        if step not in gains:
            after = arrival.log_likelihood(1.0 if step >= 1 - power else power + step)
            gains[step] = np.fmax(after - before, -np.inf)
        return gains[step]

    def is_gentle(step: float) -> bool:
        factors = np.exp(gain(step) - gain(step).max())
        shares = weights * factors
        return bool(shares.sum() ** 2 > _GENTLE * shares.dot(factors))

    step = 1 - power
    if not hurry:
        if revealing := arrival.revealing_power():
            most, step = step, min(step, revealing)
            while step < most and is_gentle(step):
                step = min(most, 4 * step)
        step = min(1 - power, max(longest_step(is_gentle, step), 0.02 * power))
    return step, gain(step)
