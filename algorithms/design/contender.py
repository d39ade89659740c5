"""One model's belief, as the few draws that a design is worked out on."""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms.arrays import Array, resample
from nextshot.algorithms.design.utility import Outlook
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.nodes import normal_nodes

# The best design for a Gaussian bets on its tails being as thin as it says, and loses lock when
# they are not. One for a belief this much wider costs little, and is safe.
_CAUTION = 1.3
_SEARCH_DRAWS, _SLICES = 256, 16
_FOUND = 0.25  # of the prior's sd


class Contender:
    def __init__(self, engine: Engine, targets: Sequence[str], turn: int, gap: float) -> None:
        """`gap` is the seconds that are expected to pass before the measurement."""
        model = self.model = engine.model
        self._drifts = bool(engine.setup.drift)
        space = model.space
        if belief := engine.gaussian:
            belief = engine.setup.drift.diffuse(belief, gap)
            nodes = normal_nodes(space.dimension, min(16 + 28 * space.dimension, 192))
            self.points, self.weights = belief.place(_CAUTION * nodes.points), nodes.weights
        else:
            points, weights = engine.sample()
            self.points = points[:, resample(weights, _SEARCH_DRAWS, turn * 0.618034 % 1)]
            self.weights = np.full(_SEARCH_DRAWS, 1 / _SEARCH_DRAWS)
        self.values = space.values(self.points)
        self.sigma = float(np.mean(self.values[model.sigma_name])) if model.sigma_name else None

        wanted = self._wanted(targets)
        centred = wanted - wanted.dot(self.weights)[:, None]
        variances = np.square(centred).dot(self.weights)
        self.targets = (centred * self.weights).T / np.sqrt(variances + 1e-300)
        self.exploring = belief is None and not self._is_found(centred, variances, targets)
        if self.exploring:
            ranks = np.argsort(np.argsort(wanted, axis=1), axis=1)
            self.slices = np.eye(_SLICES)[ranks * _SLICES // _SEARCH_DRAWS]

    def outlooks(self, settings: dict[str, Array], count: int, weight: float) -> list[Outlook]:
        predictions = self.model.respond({**self.values, **settings}, (count, self.weights.size))
        return [
            Outlook.of(each, self.weights, self.model.noise, self.sigma, weight)
            for each in predictions
        ]

    def changed(self, rng: np.random.Generator) -> Array:
        """Draws of what the system may have jumped to: near by, or anywhere in some coordinates."""
        points = self.points[:, resample(self.weights, 48, 0.5)]
        mean = self.points.dot(self.weights)[:, None]
        anywhere = rng.standard_normal(points.shape)
        jumps = rng.random(points.shape) < 0.3
        jumps[rng.integers(len(points), size=48), np.arange(48)] = True
        near = mean + 6 * (points - mean)
        # What drifts is likelier to have slipped by a fringe than to have jumped.
        return np.where(
            (np.arange(48) % 4 == 0) != self._drifts, near, np.where(jumps, anywhere, points)
        )

    def _wanted(self, targets: Sequence[str]) -> Array:
        """Each target's draws. A model that has none of them is asked about all of its unknowns."""
        space, derived = self.model.space, self.model.derived
        rows = [self.points[space.names.index(name)] for name in targets if name in space.names]
        rows += [
            np.nan_to_num(derived[name](self.values) + 0 * self.weights)
            for name in targets
            if name in derived
        ]
        return np.array(rows) if rows else self.points

    def _is_found(self, centred: Array, variances: Array, targets: Sequence[str]) -> bool:
        """Whether each target is down to one narrow lump, whatever the other unknowns do."""
        kurtosis = (centred**4).dot(self.weights) / variances**2
        coordinates = sum(
            name in self.model.space.names for name in targets or self.model.space.names
        )
        narrow = (variances[:coordinates] < _FOUND**2).all()
        return bool(narrow and ((kurtosis > 2) & (kurtosis < 8)).all())
