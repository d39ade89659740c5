"""The one test for change: would the forecasts since some reading have been better otherwise?

Its statistic is the log likelihood ratio of the readings since then, in nats, for the start and the
alternative that make it largest (Page's CUSUM). The alternatives are that the errors are wider than
forecast, which `Alarm` follows reading by reading, and that one unknown has shifted, which shows
more slowly and is worked out from the history.
"""

import math
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.checks.history import MODEL, POINT, History
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.likelihoods.base import log
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import Stateful

# For errors with 9 and with 2 times the forecast's variance: a sudden change, and a slight one.
_WIDER = [(1 - 1 / times, math.log(times) / 2) for times in (9, 2)]
_LOUDEST = 16.0  # nats, so that an alarm soon dies down once its cause has gone
_LARGEST_ERROR = 4.0  # sds


class Suspect(NamedTuple):
    nats: float
    rows: int  # since it began


class Shift(NamedTuple):
    nats: float = 0.0
    rows: int = 0
    coordinate: int = 0


class Alarm(Stateful):
    """One reading can add little to it, so an outlier raises it only briefly."""

    STATE = ("levels", "runs")

    def __init__(self, model: Model) -> None:
        self._likelihood, self._most_added = model.likelihood, (4.0, 2.0)
        if share := model.outliers.share:  # where junk is expected, it must not build up
            most = min(tuning.SUSPICION - 0.1, -math.log(share) - 0.5)
            self._most_added = most, min(most / 2, 0.03 / share)
        self.reset()

    def reset(self) -> None:
        self.levels, self.runs = [0.0, 0.0], [0, 0]

    @property
    def suspects(self) -> list[Suspect]:
        return list(map(Suspect, self.levels, self.runs))

    def see(self, readings: Readings, expected: Forecast, dispersion: float) -> float:
        """Returns the higher level."""
        likelihood, levels, runs = self._likelihood, self.levels, self.runs
        mean, weight = expected.as_if_certain(readings, likelihood), readings.weight
        lost = likelihood.divergence(readings.value, mean, expected.sigma, weight)
        lost = lost / (2 * likelihood.usual_loss * dispersion)
        # A wider forecast is lower at its peak: by as many times, or less with few outcomes.
        most_lower = 0.9 * log(likelihood.outcomes(weight))
        for index, (gain, lower) in enumerate(_WIDER):
            most = self._most_added[index]
            if readings.single:
                odds = min(most, gain * lost - min(lower, most_lower))
            else:
                each = np.fmin(most, gain * lost - np.minimum(lower, most_lower))
                # Where the forecast was vaguer than the noise, its errors are one error, not many.
                vague = expected.spread > likelihood.variance(expected.mean, expected.sigma, weight)
                odds = float(each[~vague].sum() + min(each[vague].sum(), most))
            levels[index] = level = min(max(levels[index] + odds, 0.0), _LOUDEST)
            runs[index] = runs[index] + len(readings.rows) if level else 0
        return max(levels)


def shift(model: Model, index: int, history: History, dispersion: float) -> Shift:
    """The likeliest shift in one unknown of the model, while it has been leading and tracking.

    With errors e and the slopes g of the forecasts, both in sds, the ratio is (Σ g e)² / 2 Σ g².
    """
    tracked = history.notes[:, MODEL] == index
    if not (tracked.any() and model.formula_coordinates):
        return Shift()
    readings, expected, starts = Readings(history.rows, flat=True), history.forecast, history.starts
    points = history.notes[:, POINT:].T[: model.space.dimension, None]
    slopes = model.jacobian(points, readings)[1][0, model.formula_coordinates]
    variance = model.likelihood.variance(
        expected.mean, expected.sigma, readings.weight, expected.spread
    )
    errors = (readings.value - expected.mean) / np.sqrt(dispersion * variance)
    counted, errors = tracked & np.isfinite(errors), errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    slopes = np.where(counted, slopes / np.sqrt(variance), 0.0)
    scores = np.add.reduceat(slopes * np.where(counted, errors, 0.0), starts, axis=1)[:, ::-1]
    # The scores' own scatter takes over if it is larger, as when a trace's rows share one error.
    stated = np.add.reduceat(np.square(slopes), starts, axis=1)[:, ::-1].cumsum(axis=1)
    scatter = np.maximum(stated, np.square(scores).cumsum(axis=1)) + 1e-300
    nats = np.nan_to_num(np.square(scores.cumsum(axis=1)) / (2 * scatter))[:, ::-1]
    order, when = np.unravel_index(nats.argmax(), nats.shape)
    rows = len(history) - int(starts[when])
    return Shift(float(nats[order, when]), rows, model.formula_coordinates[order])
