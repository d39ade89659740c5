"""How the state moves between observations, and the predictive mixture of equation 16."""

from dataclasses import dataclass

import numpy as np

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.priors import NormalMixture
from nextshot.algorithms.errors import InputError


@dataclass(frozen=True)
class Transition:
    """x becomes mean + keep * (x - mean) + N(0, sd**2), reflected at `low` and `high`.

    If `periodic`, it leaves at one of them and comes back at the other. The paper's
    |0.5 x + noise| is Transition(sd=0.5**0.5, keep=0.5, low=0).
    """

    sd: float
    keep: float = 1.0
    mean: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    periodic: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.sd < np.inf and self.low < self.high):
            raise InputError("a transition needs a finite sd above 0, and low below high")
        if self.periodic and np.isinf(self.high - self.low):
            raise InputError("a periodic transition needs finite low and high")

    def pull(self, x: Floats) -> Floats:
        return x + (self.keep - 1) * (x - self.mean)

    def move(self, x: Floats, rng: np.random.Generator) -> Floats:
        """One step from each x."""
        return self._fold(self.pull(x) + self.sd * rng.standard_normal(len(x)))

    def predictive(
        self, x: Floats, log_weights: Floats | float = 0.0, spreads: Floats | float = 0.0
    ) -> NormalMixture:
        """The density after a step from the particles `x`, each with an sd of `spreads`.

        A normal that is reflected is the sum of its mirror images, cut off at the mirrors.
        """
        width = self.high - self.low
        means = self._fold(self.pull(x))
        # Twice the width is already uniform to nine digits; more would only need more images.
        sds = np.minimum(np.hypot(self.sd, self.keep * spreads), 2 * width) + np.zeros(len(x))
        needed = np.ones(1, dtype=bool)
        if np.isinf(width):
            walls = [wall for wall in (self.low, self.high) if np.isfinite(wall)]
            images = np.array([means, *(2 * wall - means for wall in walls)])
        else:
            turns = 2 + int(9 * sds.max() / width)
            shifts = width * np.arange(-turns, turns + 1)[:, None]
            mirrored = np.vstack([means + 2 * shifts, 2 * self.low - means + 2 * shifts])
            images = means + shifts if self.periodic else mirrored
            outside = np.maximum(self.low - images, images - self.high)
            needed = outside <= 9 * sds + (width / 2 if self.periodic else width)
        images, sds, weights, mask = np.broadcast_arrays(images, sds, log_weights, needed)
        return NormalMixture(images[mask], sds[mask], weights[mask], self.low, self.high)

    def _fold(self, x: Floats) -> Floats:
        width = self.high - self.low
        if self.periodic:
            folded = self.low + (x - self.low) % width
        elif np.isfinite(width):
            folded = self.high - np.abs((x - self.low) % (2 * width) - width)
        else:
            folded = np.where(x < self.low, 2 * self.low - x, 2 * self.high - x)
        return np.where((x < self.low) | (x > self.high), folded, x)
