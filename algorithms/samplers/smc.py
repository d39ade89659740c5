"""Sequential Monte Carlo: carries a population from one posterior to the next, in gentle steps.

New readings are let in by a power that rises from 0 to 1. After each rise the particles are
resampled and moved, so a reading can be any number of times sharper than the population is dense.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.numerics.arrays import (
    Array,
    effective_share,
    longest_step,
    normalise,
    resample,
)
from nextshot.algorithms.samplers.metropolis import spread_out
from nextshot.algorithms.snapshots.state import record

_MOST_STAGES = 400


@record
class Cloud(NamedTuple):
    particles: Array
    weights: Array  # normalised
    density: Array  # the log density of the target at each particle
    log_evidence: float  # the log of the target's integral

    @classmethod
    def even(cls, particles: Array, density: Array, log_evidence: float = 0.0) -> "Cloud":
        return cls(particles, np.full(density.size, 1 / density.size), density, log_evidence)

    def resampled(self, count: int, offset: float) -> "Cloud":
        chosen = resample(self.weights, count, offset)
        return Cloud.even(
            self.particles.take(chosen, axis=1), self.density[chosen], self.log_evidence
        )

    def reweighted(self, gain: Array) -> "Cloud":
        """For a target whose log density is higher by `gain`."""
        weights, log_mean = normalise(np.log(self.weights) + gain)
        return Cloud(self.particles, weights, self.density + gain, self.log_evidence + log_mean)


class Arrival(NamedTuple):
    """New readings, as one population sees them."""

    log_likelihood: Callable[[float], Array]  # at a power above 0
    # If the readings look like junk to nearly every particle, a power too small to hide them. They
    # may only be sharp: taken in one step, they would then be set aside for no good reason.
    revealing_power: Callable[[], float | None]


class Bridge(Protocol):
    """From a posterior (power 0) to the one after some more readings (power 1)."""

    @property
    def core(self) -> int:
        """See `spread_out`."""

    def log_density(self, particles: Array, power: float) -> Array: ...

    def arrival(self, particles: Array) -> Arrival: ...

    def tidy(self, particles: Array, /) -> Array:
        """The same particles, with periodic coordinates gathered."""


class Geometric(NamedTuple):
    """The bridge start**(1 - power) * end**power, between any two log densities."""

    start: Callable[[Array], Array]
    end: Callable[[Array], Array]
    core: int
    tidy: Callable[[Array], Array]

    def log_density(self, particles: Array, power: float) -> Array:
        density = power * self.end(particles)
        return density if power == 1 else density + (1 - power) * self.start(particles)

    def arrival(self, particles: Array) -> Arrival:
        gain = self.end(particles) - self.start(particles)
        return Arrival(lambda power: power * gain, lambda: None)


def pooled(clouds: Sequence[Cloud], size: int) -> Cloud:
    """The average of independent runs, each counting by the evidence that it found."""
    shares, log_sum = normalise(np.array([cloud.log_evidence for cloud in clouds]))
    weights = np.concatenate([c.weights * share for c, share in zip(clouds, shares, strict=True)])
    particles = np.hstack([cloud.particles for cloud in clouds])
    density = np.concatenate([cloud.density for cloud in clouds])
    return Cloud(particles, weights, density, log_sum - math.log(len(clouds))).resampled(size, 0.5)


def anneal(
    cloud: Cloud,
    bridge: Bridge,
    rng: Callable[[], np.random.Generator],
    arrival: Arrival | None = None,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Cloud | None:
    """The cloud at power 1; None if it had to be moved, but may not. `rng` is called if needed."""
    power, stages, generator = 0.0, 0, None
    while power < 1:
        arrival = arrival or bridge.arrival(cloud.particles)
        before = arrival.log_likelihood(power) if power else 0.0
        step, gain = _next_step(cloud.weights, arrival, power, before, stages >= _MOST_STAGES)
        power = 1.0 if step >= 1 - power else power + step
        cloud = cloud.reweighted(gain)
        if power == 1 and effective_share(cloud.weights) >= tuning.RESAMPLE_BELOW:
            break
        if not may_go_on():
            return None
        generator = generator or rng()
        cloud, stages, arrival = refresh(cloud, bridge, power, generator), stages + 1, None
    return cloud


def refresh(
    cloud: Cloud, bridge: Bridge, power: float, rng: np.random.Generator, effort: float = 1.0
) -> Cloud:
    cloud = cloud.resampled(cloud.weights.size, rng.random())
    particles, density = spread_out(
        bridge.tidy(cloud.particles),
        cloud.density,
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
        return bool(shares.sum() ** 2 > tuning.GENTLE_STEP * shares.dot(factors))

    step = 1 - power
    if not hurry:
        if revealing := arrival.revealing_power():
            most, step = step, min(step, revealing)
            while step < most and is_gentle(step):
                step = min(most, 4 * step)
        step = min(1 - power, max(longest_step(is_gentle, step), 0.02 * power))
    return step, gain(step)
