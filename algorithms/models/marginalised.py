"""A model with its linear parameters integrated out, for marginalized population Monte Carlo."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nextshot.algorithms.linear import linear_parameters, split
from nextshot.algorithms.marginal import Marginal, marginalize
from nextshot.algorithms.models.noise import MEAN
from nextshot.algorithms.models.transforms import Axis, BoundedAxis
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.numerics.gaussian import LOG_2PI
from nextshot.algorithms.numerics.periodic import PERIOD
from nextshot.algorithms.readings.rows import Readings

if TYPE_CHECKING:
    from nextshot.algorithms.models.model import Model

_BLOCK = 2**17  # predictions held at a time


class Marginalised:
    """It knows nothing of junk or drift.

    A uniform prior on a linear parameter is replaced by the normal with the same mean and sd, and
    `expand` weighs that away again.
    """

    def __init__(self, model: "Model") -> None:
        self._model, self.space = model, model.space
        space = self.space
        constrained = {name for each in space.constraints for name in each.names}
        in_the_noise = model.noise.names if model.noise else {model.sigma_name}
        candidates = [
            name
            for name, axis in zip(space.names, space.axes, strict=False)
            if type(axis) in (Axis, BoundedAxis) and name not in {*in_the_noise, *constrained}
        ]
        candidates.sort(key=lambda name: not space.priors[name].normal)
        usable = model.formulas and model.likelihood.normal and MEAN not in in_the_noise
        names = linear_parameters(model.formulas.values(), candidates) if usable else []
        self.linear = [space.names.index(name) for name in names]
        self.nonlinear = [index for index in range(space.dimension) if index not in self.linear]
        self._parts = [split(model.formulas[each], names) for each in model.channels if names]
        self._means = np.array([space.axes[index].centre for index in self.linear])
        self._sds = np.array([space.axes[index].scale for index in self.linear])

    def embed(self, nonlinear: Array) -> Array:
        """Whole points, with the linear coordinates at their priors' centres."""
        points = np.zeros((self._model.space.dimension, nonlinear.shape[1]))
        points[self.nonlinear] = nonlinear
        return points

    def log_density(self, nonlinear: Array, readings: Readings) -> Array:
        """The posterior of the other coordinates, whose integral is the evidence."""
        points, space = self.embed(nonlinear), self._model.space
        density = space.log_prior(points) + len(self.linear) * LOG_2PI / 2
        pieces = self._pieces(nonlinear, readings)
        density += np.concatenate([self._marginal(piece, readings)[0] for piece in pieces])
        return np.where(space.allows(points, at_start=True), density, -np.inf)

    def expand(
        self, nonlinear: Array, readings: Readings, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Whole points, and the log density of their linear coordinates given the others.

        For a draw that fell outside its prior, that is +inf, which gives it no weight.
        """
        drawn = [
            self._marginal(each, readings)[1].draw(rng)
            for each in self._pieces(nonlinear, readings)
        ]
        linear, log_density = (np.concatenate(each) for each in zip(*drawn, strict=True))
        points = self.embed(nonlinear)
        for index, values in zip(self.linear, linear.T, strict=True):
            axis = self._model.space.axes[index]
            points[index] = z = axis.coordinate(values)
            log_density += axis.log_prior(z) + math.log(PERIOD) if axis.bounded else 0.0
            log_density += math.log(axis.scale)
        possible = np.isfinite(points).all(axis=0)
        return np.where(possible, points, 0.0), np.where(possible, log_density, np.inf)

    def _pieces(self, nonlinear: Array, readings: Readings) -> list[Array]:
        return np.array_split(
            nonlinear, math.ceil(nonlinear.shape[1] * len(readings) / _BLOCK), axis=1
        )

    def _marginal(self, nonlinear: Array, readings: Readings) -> tuple[Array, Marginal]:
        model = self._model
        values = model.space.values(self.embed(nonlinear))
        sigma = model.sigma(values, readings, None)
        # `marginalize` has its particles in rows, so the settings go along the other axis.
        scope: Values = {name: np.reshape(each, (-1, 1)) for name, each in values.items()}
        scope.update(zip(model.setting_names, map(np.ravel, readings.settings), strict=True))
        terms = [self._parts[0][0](scope), *(column(scope) for column in self._parts[0][1])]
        for channel, (offset, columns) in enumerate(self._parts[1:], start=1):
            here = np.ravel(readings.channel) == channel
            terms = [
                np.where(here, new(scope), old)
                for new, old in zip([offset, *columns], terms, strict=True)
            ]
        variance = np.transpose(
            np.atleast_2d(model.likelihood.variance(0.0, sigma, readings.weight))
        )
        marginal = marginalize(
            np.ravel(readings.value),
            terms[0] + np.zeros((nonlinear.shape[1], 1)),
            terms[1:],
            self._means,
            self._sds**2,
            variance=variance,
        )
        # A merged row's likelihood is a Gaussian in its mean value, times what is added here.
        peak = np.atleast_2d(model.likelihood.log_density(readings.value, sigma, readings))
        extra = peak.sum(axis=0) + 0.5 * (np.log(variance) + LOG_2PI).sum(axis=1)
        return np.fmax(marginal.log_likelihood + extra, -np.inf), marginal
