"""What every engine does. An engine holds the belief of one model, at one set of drift rates.

Engines are called with numpy's floating-point warnings off. Only `update`, `reconsider` and `load`
change one, and the same calls always give the same result, bit for bit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.models.drift import Drift
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.noise import Noise
from nextshot.algorithms.numerics.arrays import Array, State
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings


@dataclass(frozen=True)
class Setup:
    """What an engine is built from."""

    model: Model
    config: StreamConfig
    rates: dict[str, float]  # the drift rate of each drifting parameter, in its own units
    seed: tuple[int, ...]
    start: Gaussian | None = None  # in place of the prior, when `auto` restarts a drifting model

    @cached_property
    def drift(self) -> Drift:
        return self.model.drift(self.rates)

    def rng(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the key alone, so none need be saved."""
        return np.random.default_rng([*self.seed, *key])


class Sample(NamedTuple):
    """The belief as points in the coordinates of `Model.space`, with weights that sum to one."""

    points: Array
    weights: Array


class Forecast(NamedTuple):
    """What the belief expected of some readings before it saw them, shaped like their fields."""

    mean: Any  # of the formula's value
    spread: Any  # its variance
    sigma: Any  # the root mean square of the learnt sigma, or None

    def as_if_certain(self, readings: Readings, noise: Noise) -> Any:
        """The mean from which each reading is as many sds of noise as it was sds of everything."""
        alone = noise.variance(self.mean, self.sigma, readings.weight)
        together = noise.variance(self.mean, self.sigma, readings.weight, self.spread)
        return readings.value + (self.mean - readings.value) * (alone / together) ** 0.5

    def surprise(self, readings: Readings, noise: Noise) -> Any:
        """The square of each reading's error, in units of the sd that was expected."""
        error = readings.value - self.mean
        return error * error / noise.variance(self.mean, self.sigma, readings.weight, self.spread)


def forecast(mean: Array, sigma: Any, weights: Array) -> Forecast:
    """From `Model.predict` and `Model.sigma` on weighted draws. Draws with NaN are left out."""
    centre = mean.dot(weights)
    if mean.ndim == 1:
        deviation = mean - centre
        spread = float((deviation * deviation).dot(weights))
        if spread < np.inf:
            if isinstance(sigma, np.ndarray):
                sigma = float((sigma * sigma).dot(weights)) ** 0.5
            return Forecast(float(centre), spread, sigma)
    finite = np.isfinite(mean)
    shares = finite * weights
    shares /= shares.sum(axis=-1, keepdims=True)

    def average(each: Any) -> Any:
        return (np.where(finite, each, 0.0) * shares).sum(axis=-1, keepdims=mean.ndim > 1)

    centre = average(mean)
    typical = None if sigma is None else np.sqrt(average(np.square(sigma)))
    return Forecast(centre, average(np.square(mean - centre)), typical)


class Engine(ABC):
    """Its constructor raises ConfigError, with the reason, for a model that it cannot serve."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.model = setup, setup.model
        self.log_evidence = 0.0  # of everything seen, constants included
        self.effective_share = 1.0  # or the acceptance rate, in the last update

    @abstractmethod
    def update(self, readings: Readings, elapsed: float) -> Forecast:
        """Lets `elapsed` seconds of drift pass, then takes in the readings (256 rows at most)."""

    @abstractmethod
    def sample(self) -> Sample:
        """Enough points for an estimate and its interval."""

    @abstractmethod
    def state(self) -> State:
        """All that `load` needs to carry on in a new engine with the same setup."""

    @abstractmethod
    def load(self, state: State) -> None: ...

    @property
    def gaussian(self) -> Gaussian | None:
        """The belief if it is one Gaussian, which is what "tracking" means."""
        return None

    def reconsider(self) -> None:  # noqa: B027
        """Solves again from the data that it still holds, as they may have been misread."""

    def _figures(self) -> State:
        return {"log_evidence": self.log_evidence, "effective_share": self.effective_share}

    def _load_figures(self, state: State) -> None:
        self.log_evidence, self.effective_share = state["log_evidence"], state["effective_share"]
