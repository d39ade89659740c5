"""The path that a population of whole particles is annealed along, junk and drift included."""

import numpy as np

from nextshot.algorithms.engines.memory import Memory
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.smc import Arrival


class FullBridge:
    def __init__(self, memory: Memory, old: Readings, new: Readings) -> None:
        self._memory, self._old, self._new = memory, old, new
        self.core = memory.space.dimension

    @classmethod
    def between(cls, memory: Memory, old: Array, new: Array) -> "FullBridge":
        return cls(memory, Readings(old), Readings(new))

    def log_density(self, particles: Array, power: float) -> Array:
        memory = self._memory
        settled = memory.log_base(particles) + memory.log_likelihood(particles, self._old)
        return settled + memory.log_likelihood(particles, self._new, power)

    def arrival(self, particles: Array) -> Arrival:
        return arrival_of(
            self._memory.real_log_likelihood(particles, self._new), self._new, self._memory.model
        )

    def tidy(self, particles: Array) -> Array:
        return self._memory.space.gathered(particles)


def arrival_of(real: Array, readings: Readings, model: Model) -> Arrival:
    """From each row's log likelihood if it is not junk."""

    def total(each: Array) -> Array:
        return each if readings.single else each.sum(axis=0)

    def revealing_power() -> float | None:
        if np.min((real > model.noise.floor(readings)).mean(axis=-1)) > 0.02:
            return None
        sums = total(real)
        sums = sums[np.isfinite(sums)]
        return 1 / max(float(np.ptp(np.quantile(sums, [0.1, 0.99]))), 1.0) if sums.size else None

    return Arrival(lambda power: total(model.noise.or_junk(real, readings, power)), revealing_power)
