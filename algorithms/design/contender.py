"""One model's belief, as the few draws that a design is worked out on."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.design.utility import Outlook
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import normal_nodes

_SLICES = 16
_FOUND = 0.25  # of the prior's sd


class Aim:
    """A stream's targets within one model. If it has none of them, all of its unknowns."""

    def __init__(self, model: Model, targets: Sequence[str]) -> None:
        names = model.space.names
        self.derived = [model.derived[name] for name in targets if name in model.derived]
        chosen = [names.index(name) for name in targets if name in names]
        everything = range(0 if chosen or self.derived else len(names) or 1)
        self.coordinates = np.array(chosen or everything, dtype=np.intp)


class Contender:
    """`targets` is as `utility.narrowing` takes it, and `slices` as `utility.information` does."""

    def __init__(self, engine: Engine, belief: Gaussian | None, aim: Aim, turn: int) -> None:
        """`belief` is as it will be when measured; without one, it takes the engine's draws."""
        model = self.model = engine.model
        self.exploring = False
        if belief:
            wide, self.weights, weighted = _cautious_nodes(model.space.dimension, tuning.CAUTION)
            self.points = belief.place(wide)
        else:
            points, weights = engine.sample(coarse=True)
            draws = _SLICES * min(6 + len(points), 16)
            self.points = points[:, resample(weights, draws, turn * 0.618034 % 1)]
            self.weights = np.full(draws, 1 / draws)
        self.values = model.space.values(self.points)
        self.sigma = None
        if model.sigma_name:
            self.sigma = float(np.mean(self.values[model.sigma_name]))

        if belief and not aim.derived and len(belief.mean) == 1:  # the usual cases have short cuts
            self.targets = weighted
        elif belief and not aim.derived:
            rows = belief.factor.take(aim.coordinates, axis=0).T
            self.targets = weighted.dot(rows / np.hypot.reduce(rows))
        else:
            self._aim_by_draws(aim, may_explore=belief is None)

    def outlooks(self, settings: dict[str, Array], count: int, weight: float) -> list[Outlook]:
        scope, likelihood = self.values | settings, self.model.likelihood
        predictions = self.model.respond(scope, (count, self.weights.size))
        if self.model.noise:
            squares = np.nan_to_num(np.square(self.model.sigmas(scope, predictions)))
            pairs = zip(predictions, np.sqrt(squares.dot(self.weights)), strict=True)
            return [Outlook.of(x, self.weights, likelihood, sigma, weight) for x, sigma in pairs]
        return [
            Outlook.of(each, self.weights, likelihood, self.sigma, weight) for each in predictions
        ]

    def _aim_by_draws(self, aim: Aim, may_explore: bool) -> None:
        derived = [np.nan_to_num(each(self.values) + 0 * self.weights) for each in aim.derived]
        wanted = np.vstack([self.points[aim.coordinates], *derived])
        centred = wanted - wanted.dot(self.weights)[:, None]
        variances = np.square(centred).dot(self.weights)
        self.targets = (centred * self.weights).T / np.sqrt(variances + 1e-300)
        # The search is over once each target is one narrow lump, whatever the other unknowns do.
        kurtosis = np.square(np.square(centred)).dot(self.weights) / variances**2
        narrow = (variances[: aim.coordinates.size] < _FOUND**2).all()
        if may_explore and not (narrow and ((kurtosis > 2) & (kurtosis < 8)).all()):
            ranks = np.argsort(np.argsort(wanted, axis=1), axis=1)
            self.exploring, self.slices = (
                True,
                np.eye(_SLICES)[ranks * _SLICES // self.weights.size],
            )


@cache
def _cautious_nodes(dimension: int, caution: float) -> tuple[Array, Array, Array]:
    """Widened points, their weights, and the unwidened points times the weights as rows."""
    nodes = normal_nodes(dimension, 12 + 8 * dimension)
    return caution * nodes.points, nodes.weights, (nodes.points * nodes.weights).T.copy()
