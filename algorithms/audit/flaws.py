"""The flaws that are tried against a config. Each has one free size, with a power-law prior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.bins import Bins, Viewpoint
from nextshot.algorithms.audit.problem import WALK, Additions
from nextshot.algorithms.audit.scores import SIZES
from nextshot.algorithms.audit.steps import Steps
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.markov import averaged_chain

Cause = Literal["drift", "jumps", "correlated_noise", "missing_term"]

_ONSETS = (48, 192, 768, 3072)  # readings ago
_MATTERS = 12.0  # sds of the estimate, that a drift must cover during the run
_OUTRUN = 2.5  # a filter that is too slow asks for settings at which the formula is less linear
_SWEPT = 0.1  # of what one reading resolves
_LIKE_DRIFT = 0.03  # the prior odds of a noise so slow that it may as well be called drift


class Scene:
    """What the flaws of one audit are made from. `reaches` is how far the formula is linear."""

    def __init__(
        self, view: Viewpoint, bins: Bins, reaches: Array, revisits: bool, swept: bool
    ) -> None:
        self.swept = swept
        self.model, self.bins, self.reaches, self.revisits = (
            view.columns.model,
            bins,
            reaches,
            revisits,
        )
        self._point, self.counts = (
            self.model.space.inside(view.point),
            bins.rows / len(self.model.channels),
        )
        self.wanted, self.followed = view.wanted, view.followed
        seconds, updates = bins.clocks.T
        self.timed = bool(seconds[-1] > seconds[0])  # if not, a measurement stands for a second
        self.times = seconds if self.timed else updates
        self.span, self.updates = self.times[-1] - self.times[0], updates[-1] - updates[0]

    def walk(self, index: int) -> Array:
        """The variance in z of each step of a walk whose rate is 1, in the unknown's own units."""
        space = self.model.space
        slopes = space.axes[index].slope(space.inside(self.bins.points.T)[index])
        return np.asarray(np.diff(self.times, prepend=self.times[0]) / np.square(slopes))

    def slope(self, index: int) -> float:
        return float(self.model.space.axes[index].slope(self._point[index]))

    def longest_step(self, index: int) -> float:
        """In z. In a sweep a fault of the formula changes smoothly too, so a drift is believed only
        if it is slow enough to show from one pass to the next, and not between neighbours."""
        if not self.swept:
            return float(self.reaches[index] * (_OUTRUN if self.followed else 1.0))
        one_update = self.resolution(index) * math.sqrt(self.updates)
        whole = self.counts.sum() > 2 * self.updates  # each update is a pass by itself
        return float(min(self.reaches[index], math.inf if whole else _SWEPT * one_update))

    def declared_rate(self, index: int) -> float:
        drift = self.model.drift
        return float(drift.rate(index, self._point)) if index in drift.processes else 0.0

    def resolution(self, index: int) -> float:
        """The sd in z that all readings would leave, if nothing else were unknown."""
        return 1 / math.sqrt(self.bins.gram[index, index] + 1)

    @property
    def drift_odds(self) -> float:
        return tuning.DRIFT_ODDS / max(len(self.movable), 3)

    @cached_property
    def movable(self) -> list[int]:
        names = self.model.space.names
        able = self.revisits and self.span > 0
        return [i for i in self.model.formula_coordinates if able and i < len(names)]


@dataclass(frozen=True)
class Flaw(ABC):
    scene: Scene
    index: int  # of the coordinate or the column that it is about
    cause: ClassVar[Cause]
    moves: ClassVar[bool] = False
    taper: ClassVar[float] = 0.0  # the prior of log(size) falls as size to this power

    @property
    def key(self) -> tuple[Cause, int]:
        """An account has one flaw for each key, at most."""
        return self.cause, self.index

    @property
    @abstractmethod
    def log_prior(self) -> float:
        """Of its odds against the config as written."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[float, float]: ...

    @abstractmethod
    def additions(self, sizes: Array) -> Additions: ...

    def log_masses(self, sizes: Array) -> Array:
        """The prior of the sizes that are nearest to each of these."""
        low, high = self.sizes
        if low == high:
            return np.zeros(1)
        edges = np.log(np.r_[sizes[0], np.sqrt(sizes[1:] * sizes[:-1]), sizes[-1], high] / low)
        below = -np.expm1(-self.taper * edges) if self.taper else edges
        return np.asarray(np.log(np.diff(below[:-1]) / below[-1]))

    @property
    def first(self) -> "Flaw":
        """The one of its key that the others are variants of."""
        return self

    def variants(self) -> Iterator["Flaw"]:
        """Others of its key, which are only worth trying if this one shows promise."""
        yield from ()


@dataclass(frozen=True)
class Walk(Flaw):
    """A random walk, beyond any that is declared. Its size is the rate."""

    onset: float = math.inf  # readings ago
    cause, moves, taper = "drift", True, 1.0

    @property
    def log_prior(self) -> float:
        scene = self.scene
        if self.onset < math.inf:
            return math.log(scene.drift_odds * self.onset / scene.counts.sum() / 2)
        if self.index in scene.wanted and not scene.declared_rate(self.index):
            return math.log(tuning.TARGET_DRIFT_ODDS / len(scene.wanted))
        return math.log(scene.drift_odds)

    @property
    def sizes(self) -> tuple[float, float]:
        """From too slow to matter, to too fast for the formula to be linear over one step."""
        scene, slope = self.scene, self.scene.slope(self.index)
        slowest = _MATTERS * slope * scene.resolution(self.index) / math.sqrt(scene.span)
        slowest *= max(scene.counts.sum() / self.onset, 1.0)
        fastest = slope * scene.longest_step(self.index) * math.sqrt(scene.updates / scene.span)
        slowest = max(slowest, scene.declared_rate(self.index))
        return slowest, max(fastest, 2 * slowest)

    def additions(self, sizes: Array) -> Additions:
        begun = self.scene.counts[::-1].cumsum()[::-1] <= self.onset
        steps = np.outer(sizes**2, self.scene.walk(self.index) * begun)
        return Additions({(self.index, WALK): (1.0, steps)})

    @property
    def first(self) -> Flaw:
        return Walk(self.scene, self.index)

    def variants(self) -> Iterator[Flaw]:
        scene = self.scene
        yield Flicker(scene, self.index)
        yield from (Walk(scene, self.index, x) for x in _ONSETS if 2 * x < scene.counts.sum())


@dataclass(frozen=True)
class Flicker(Flaw):
    """Drift with a 1/f spectrum: equal parts with memories far apart. Its size is their rms."""

    cause, moves, taper = "drift", True, 1.0
    _PARTS = 4

    @property
    def first(self) -> Flaw:
        return Walk(self.scene, self.index)

    @property
    def log_prior(self) -> float:
        return math.log(self.scene.drift_odds / 2)

    @property
    def sizes(self) -> tuple[float, float]:
        scene, slope = self.scene, self.scene.slope(self.index)
        least = _MATTERS * slope * scene.resolution(self.index)
        return least, max(2 * slope * scene.reaches[self.index], 2 * least)

    def additions(self, sizes: Array) -> Additions:
        scene, chains = self.scene, {}
        variances = np.square(sizes / scene.slope(self.index))[:, None] / self._PARTS
        shortest = 3 * scene.counts.sum() / (scene.updates + 1)
        for memory in shortest * np.geomspace(1, max(scene.updates / 2, 8), self._PARTS):
            keeps, steps = averaged_chain(memory, scene.counts)
            chains[self.index, memory] = keeps, variances * steps
        return Additions(chains)


@dataclass(frozen=True)
class Jumps(Flaw):
    """Steps in one unknown, at the times and of about the sizes that a search has found."""

    steps: Steps
    cause, moves = "jumps", True

    @property
    def log_prior(self) -> float:
        return self.steps.log_prior

    @property
    def sizes(self) -> tuple[float, float]:
        return 1.0, 1.0

    def additions(self, sizes: Array) -> Additions:
        variances = np.zeros((1, len(self.scene.counts)))
        variances[0, list(self.steps.bins)] = np.square(self.steps.sizes)
        return Additions({(self.index, WALK): (1.0, variances)})


@dataclass(frozen=True)
class SlowNoise(Flaw):
    """Noise that lasts for `memory` readings, on each channel. Its size is against the rest."""

    memory: float = 4.6
    cause = "correlated_noise"
    _MEMORIES = (1.0, 2.2, 4.6, 10.0, 25.0, 70.0, 200.0)

    @property
    def log_prior(self) -> float:
        # In a sweep, any fault of the formula looks like very slow noise.
        like_drift = self.scene.movable and self.memory > 10 and not self.scene.swept
        return math.log(tuning.SLOW_NOISE_ODDS / 4 * (_LIKE_DRIFT if like_drift else 1.0))

    @property
    def sizes(self) -> tuple[float, float]:
        return 0.5 / math.sqrt(self.memory), 30.0

    def additions(self, sizes: Array) -> Additions:
        keeps, steps = averaged_chain(self.memory, self.scene.counts)
        first, chain = self.scene.model.space.dimension, (keeps, np.outer(sizes**2, steps))
        channels = range(len(self.scene.model.channels))
        return Additions({(first + channel, self.memory): chain for channel in channels})

    def variants(self) -> Iterator[Flaw]:
        most = self.scene.counts.sum() / 4
        others = (each for each in self._MEMORIES if self.memory != each <= most)
        yield from (SlowNoise(self.scene, self.index, each) for each in others)


@dataclass(frozen=True)
class MissingTerm(Flaw):
    """Its size is the prior sd of its coefficient."""

    unit: float
    among: int
    cause = "missing_term"

    @property
    def log_prior(self) -> float:
        return math.log(tuning.MISSING_TERM_ODDS / self.among)

    @property
    def sizes(self) -> tuple[float, float]:
        return SIZES[0] * self.unit, SIZES[1] * self.unit

    def additions(self, sizes: Array) -> Additions:
        return Additions(terms={self.index: sizes})
