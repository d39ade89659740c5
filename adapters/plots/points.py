"""The points of a figure: the readings with their error bars, and the fit at each.

Many repeats at the same settings become one point, their mean weighted by the inverse variance.
The variance is that which the stream's noise gives at the fitted value.
"""

import numpy as np

from nextshot.adapters.plots.history import History, stacked
from nextshot.algorithms import Estimator
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import LEARNT, SETTINGS, VALUE, WEIGHT

_REPEATS = 4  # of each setting on average, from which their mean is drawn


class Points:
    """Of a history that has some. `values` and `sds` are (channels, points).

    `fit` is as `stacked` gives it. `swept` names the settings that vary. If `drifts`, each point's
    fit is the belief just after it was read.
    """

    def __init__(self, history: History, estimator: Estimator, model: str) -> None:
        self._estimator = estimator
        self._model = model
        self.config = estimator.config
        self.channels = estimator.channels
        self.drifts = history.drifts
        kept = history.points.items
        rows = np.array([each.rows for each in kept]).T
        settings = rows[SETTINGS:, 0]
        names = list(self.config.settings)
        self.swept = [name for name, each in zip(names, settings, strict=True) if np.ptp(each)]

        distinct, group = np.unique(settings, axis=1, return_inverse=True)
        has_repeats = len(kept) >= _REPEATS * distinct.shape[1]
        is_averaged = bool(self.swept) and has_repeats and not self.drifts
        group = group.ravel() if is_averaged else np.arange(len(kept))
        self.settings = dict(zip(names, distinct if is_averaged else settings, strict=True))
        self.label = f"{history.label}, averaged" if is_averaged else history.label
        self.numbers = np.array([each.number for each in kept], dtype=np.float64)
        if is_averaged:
            self.numbers = np.arange(1.0, distinct.shape[1] + 1)

        if self.drifts:
            self.fit = np.stack([each.fits[model] for each in kept], axis=2)
        else:
            self.fit = self.fit_at(self.settings) + np.zeros(len(self.numbers))
        precisions = self._precisions(rows, self.fit[:, :, group])
        totals = np.array([np.bincount(group, each) for each in precisions])
        self.sds = np.where(totals > 1e-250, totals**-0.5, np.nan)
        self.values = rows[VALUE]
        if is_averaged:
            sums = [np.bincount(group, each) for each in precisions * rows[VALUE]]
            self.values = np.array(sums) / totals
        self.residuals = (self.values - self.fit[:, 0]) / self.sds

    def fit_at(self, settings: dict[str, Array]) -> Array:
        return stacked(self._estimator.predict(_as_lists(settings), self._model))

    def misfit_at(self, settings: dict[str, Array]) -> Array | None:
        """As (channels, points), if the formula has been found to have a wrong shape."""
        misfits = self._estimator.misfit(_as_lists(settings), self._model)
        return np.array(list(misfits.values())) if misfits else None

    def is_log(self, setting: str) -> bool:
        is_positive = bool(self.settings[setting].min() > 0)
        return self.config.settings[setting].scale == "log" and is_positive

    def _precisions(self, rows: Array, fit: Array) -> Array:
        means = fit[:, 0]
        with np.errstate(all="ignore"):
            sigmas = np.where(rows[LEARNT], fit[:, 3], 1.0)
            variances = self.config.likelihood.own_variance(means, sigmas, rows[WEIGHT])
            return np.asarray(np.nan_to_num(1 / variances + 0 * means, nan=1e-300))


def _as_lists(settings: dict[str, Array]) -> dict[str, list[float]]:
    return {name: each.tolist() for name, each in settings.items()}
