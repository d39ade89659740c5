"""A window's log posterior as something to climb: its height, gradient and curvature.

Far from a fit every reading looks like an outlier, and the true posterior is flat. So the first
climbs are on a *rough* terrain, which has no outliers and takes the noise to be as large as each
start's own misfit. With x the mean squared residual of n rows, its height is -n log(1 + x).
"""

from collections.abc import Collection

import numpy as np

from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.climbing import Summits

_BLOCK = 2**13  # predictions worked on at a time


class Terrain:
    def __init__(
        self, window: Window, table: Array, rough: bool, waived: Collection[Formula] = ()
    ) -> None:
        self._window, self._model, self._space = window, window.model, window.space
        self._table, self._rough, self._waived = table, rough, waived
        self._whole = Readings(table, flat=True)
        self._count = float(self._whole.count.sum())

    def __call__(self, points: Array) -> Summits:
        """At points (n, d)."""
        window, model, space = self._window, self._model, self._space
        (n, d), z, rows = points.shape, points.T, len(self._table)
        window.budget.spend(window.cost_of_slopes(n, rows) + 2e-9 * n * rows * d * (2 + d / 8))
        blocks, size = [self._whole], max(_BLOCK // max(n, 1), 64, model.rows_at_once)
        if rows > size:
            blocks = [Readings(self._table[i : i + size], flat=True) for i in range(0, rows, size)]
        level = space.values(z)[model.sigma_name] if model.sigma_name else None
        gradients, curvatures, sums = np.zeros((n, d)), np.zeros((n, d, d)), np.zeros((3, n))
        # The sum of log(sigma) and its gradient, where that is a formula.
        breadth = np.zeros((n, 1 + d))
        for block in blocks:
            self._add(z, level, block, gradients, curvatures, sums, breadth)
        # The squared residuals and the count of those rows whose sigma is learnt.
        heights, squares, count = sums
        scale = np.ones(n)
        if self._rough:
            scale = 2 / (1 + heights / self._count)
            heights = self._count * np.log(scale) - (0 if level is None else count * np.log(level))
            gradients *= scale[:, None]
            curvatures *= scale[:, None, None]
        if model.noise:
            heights, gradients = heights - self._rough * breadth[:, 0], gradients - breadth[:, 1:]
        if (index := model.sigma_index) is not None:
            # This curvature makes a step go straight to the sigma that fits, however far that is.
            ratio = np.clip((squares + 1e-9) / (count + 1e-9), 1e-6, None) + 1e-9
            stretch = space.axes[index].slope(z[index]) / level
            gradients[:, index] += (scale * squares - count) * stretch
            secant = 2 * count * (ratio - 1) / np.log(ratio) / (1 + self._rough * ratio)
            curvatures[:, index, index] += secant * stretch**2
        base = window.base
        score, precision = (
            base.score_and_curvature(z) if base else (space.prior_score(z).T, np.eye(d))
        )
        heights = heights + window.log_base(z, self._waived)
        usable = np.isfinite(heights + curvatures.sum(axis=(1, 2)) + gradients.sum(axis=1))
        heights = np.where(usable, heights, -np.inf)
        return Summits(points.copy(), heights, gradients + score, curvatures + precision)

    def _add(
        self,
        z: Array,
        level: Array | None,
        rows: Readings,
        slope: Array,
        bend: Array,
        sums: Array,
        breadth: Array,
    ) -> None:
        model, likelihood = self._model, self._model.likelihood
        mean, jacobian = model.jacobian(z[:, :, None], rows)
        sigma = None if level is None else np.reshape(level, (-1, 1))
        if sigma is not None and not rows.learnt.all():
            sigma = np.where(rows.learnt, sigma, 1.0)
        if not (defined := np.isfinite(mean)).all():
            mean = np.where(defined, mean, model.typical_prediction)
        if model.noise:
            sigma = model.sigma(model.space.values(z[:, :, None]), rows, mean)
        score, information = likelihood.score_and_information(mean, sigma, rows)
        squares = 0.0
        if self._rough or sigma is not None:
            squares = 2 * likelihood.divergence(rows.value, mean, sigma, rows.weight)
            if likelihood.normal:
                squares = squares + rows.scatter * (1.0 if sigma is None else sigma**-2.0)
        if self._rough:
            chance = defined
            sums[0] += np.sum(squares, axis=1)
        else:
            real = np.where(defined, likelihood.log_density(mean, sigma, rows), -np.inf)
            either = model.outliers.mix(real, rows)
            chance = np.exp((real - either) / rows.count)  # that the row is no outlier
            sums[0] += either.sum(axis=1)
        slope += (jacobian @ (score * chance)[:, :, None])[:, :, 0]
        bend += (jacobian * (information * chance)[:, None, :]) @ jacobian.transpose(0, 2, 1)
        if sigma is not None and model.noise:
            slopes, counts = (
                model.noise_slopes(z[:, :, None], rows, mean, jacobian),
                chance * rows.count,
            )
            pull = np.nan_to_num(chance * likelihood.scale_score(mean, sigma, rows)) + counts
            ratio = (pull.dot(rows.learnt) + 1e-9) / (counts.dot(rows.learnt) + 1e-9)
            secant = _secant(np.clip(ratio, 0.02, None) + 1e-9)[:, None, None] / (1 + self._rough)
            slope += (slopes @ pull[:, :, None])[:, :, 0]
            bend += secant * (slopes * counts[:, None, :]) @ slopes.transpose(0, 2, 1)
            breadth[:, 0] += (counts * np.log(sigma)).sum(axis=1)
            breadth[:, 1:] += (slopes @ counts[:, :, None])[:, :, 0]
        elif sigma is not None:
            sums[1] += (squares * chance).dot(rows.learnt)
            sums[2] += chance.dot(rows.learnt * rows.count)


def _secant(ratio: Array) -> Array:
    """The curvature of a row in log(sigma), given its squared residual over its variance."""
    return np.asarray(2 * (ratio - 1) / np.log(ratio))
