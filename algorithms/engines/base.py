"""What every engine does. An engine holds one model's posterior, from reading to reading.

Engines are called with numpy's floating-point warnings off. Only `update`, `doubt`, `catch_up`,
`resume` and `load` change one, and the same calls always give the same result, bit for bit.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import Stateful


class Posterior(NamedTuple):
    sample: Sample  # in the coordinates of `Model.space`
    log_evidence: float
    labels: NDArray[np.intp] | None  # which mode each point is of, if that is known
    tracking: bool  # whether one Gaussian can stand for it
    solved: bool  # False if it may be far from the true posterior


class Engine(Stateful, ABC):
    """Its constructor raises ConfigError, with the reason, for a model that it cannot serve."""

    STATE: ClassVar[tuple[str, ...]] = ("log_evidence", "effective_share", "rows", "solved")

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        self.model, self._seed = model, seed
        self.log_evidence = 0.0  # of everything seen, constants included
        self.effective_share = 1.0  # or the acceptance rate, in the last update
        self.rows = 0  # seen
        self.solved = True  # False once it has had to go on from a guess

    @abstractmethod
    def update(self, readings: Readings, elapsed: float) -> Forecast:
        """Lets `elapsed` seconds of drift pass, then takes in the readings (256 rows at most)."""

    @abstractmethod
    def sample(self, coarse: bool = False) -> Sample:
        """The belief as it stands, in enough points for an interval; if `coarse`, for a design."""

    def resume(self, start: Mixture, log_evidence: float) -> None:
        """Goes on from `start` in place of the prior."""
        raise NotImplementedError

    @property
    def gaussian(self) -> Gaussian | None:
        """The belief if it is one Gaussian, which is what "tracking" means."""
        return None

    @property
    def work(self) -> float:
        """The nominal seconds that it has spent on solving."""
        return 0.0

    @property
    def held_rows(self) -> Array | None:
        """Rows that stand for all of its readings, if it has such."""
        return None

    @property
    def is_behind(self) -> bool:
        """Whether its belief is a stopgap, until it has the time to solve its window."""
        return False

    def posterior(self, quick: bool = False) -> Posterior:
        """The best answer that it can give; if `quick`, without any costly solve."""
        sample, solved = self.sample(), self.solved and self.effective_share > 0
        labels = self._labels(sample.weights.size)
        tracking = bool(self.gaussian)
        return Posterior(sample, self.log_evidence, labels, tracking, solved and not self.is_behind)

    def _labels(self, points: int) -> NDArray[np.intp] | None:
        return self.gaussian and np.zeros(points, dtype=np.intp)

    def doubt(self, dispersion: float | None = None) -> None:
        """Its readings may have been misread, or have `dispersion` times the stated variance."""

    def catch_up(self) -> None:
        """Settles any doubt now, and not when it is next due to."""

    def rng(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed, the count and the key, so none need be saved."""
        return np.random.default_rng([*self._seed, self.rows, *key])
