"""Has one unknown lately jumped? The exact likelihood, for every size and time of a jump.

Each is weighed against the forecasts that were made. The chance of a jump is learnt from those
found so far, and so is the usual size.
"""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.bins import Viewpoint
from nextshot.algorithms.audit.reach import reaches
from nextshot.algorithms.checks.history import SCORE, History
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, normalise
from nextshot.algorithms.readings.rows import Readings

_UPDATES = 64  # that it looks back
_SIZES = 64
_FURTHEST = 12.0  # times as far as the formula is linear
_MOST_PER_UPDATE = 4.0  # nats, so that one outlier is no jump
_USUAL = 3.0  # times what one reading resolves: the size that is expected of a first jump


class Leap(NamedTuple):
    log_odds: float
    coordinate: int
    places: Array  # where the coordinate may now be
    weights: Array
    start: int  # the history's row at which it most likely jumped
    before: Array  # the belief's mean then
    landing: float  # the likeliest place
    resolution: float  # its sd
    score: float  # of all forecasts so far if it happened, its prior included

    @property
    def has_a_say(self) -> bool:
        return bool(self.log_odds > np.log(tuning.OCCAM_WINDOW))

    @property
    def probability(self) -> float:
        return float(np.exp(-np.logaddexp(0.0, -self.log_odds)))


def scan(
    view: Viewpoint, history: History, score: float, coordinate: int, sizes: Array, age: float
) -> Leap | None:
    """`score` is that of the forecasts by now, and `sizes` those of the jumps in `age` updates."""
    model, starts = view.columns.model, history.starts
    earliest = min(len(history) - tuning.RECENT_ROWS, starts[-1])
    first = int(starts[-_UPDATES:][starts[-_UPDATES:] >= earliest][0])
    recent = history.part(first)
    path, known = recent.path(view.model, view.point)
    starts, points = recent.starts, path[:, :-1]
    if not known[:-1].any():
        return None
    readings = Readings(relaxed(recent.rows, view.dispersion), flat=True)

    def log_likelihoods(places: Array) -> Array:
        moved = dict(enumerate(points)) | {coordinate: places[:, None]}
        values = model.space.values(moved)
        mean = model.predict(values, readings, (len(places), len(readings)))
        return np.asarray(
            model.likelihood.log_density(mean, model.sigma(values, readings, mean), readings)
        )

    forecast = recent.forecast
    slopes = model.jacobian(points[:, None], readings)[1][0, coordinate]
    noise = model.likelihood.variance(forecast.mean, forecast.sigma, readings.weight)
    unit = float(np.nansum(slopes**2 / noise) / len(starts) / view.dispersion + 1) ** -0.5
    furthest = min(_FURTHEST * reaches(model, view.point, recent.rows)[coordinate], 2.0)
    ends = np.arcsinh(furthest / unit)
    places = view.point[coordinate] + unit * np.sinh(np.linspace(-ends, ends, _SIZES))
    newest = starts[-min(3, len(starts))]
    for _ in range(4):  # a far place is resolved only by closing in on it
        each = log_likelihoods(places)
        best = int(np.nan_to_num(each[:, newest:].sum(axis=1), nan=-np.inf).argmax())
        gap = float(np.gradient(places)[best])
        if gap < unit / 4:
            break
        places = np.union1d(places, places[best] + max(gap, 2 * unit) * np.linspace(-1, 1, 24))
    else:
        each = log_likelihoods(places)

    scored = np.diff(recent.notes[starts, SCORE], append=score)
    gains = np.add.reduceat(model.outliers.mix(each, readings), starts, axis=1) - scored
    gains = np.minimum(gains / view.dispersion, _MOST_PER_UPDATE)[:, ::-1].cumsum(axis=1)[:, ::-1]
    usual = float(np.median(np.abs(sizes))) if len(sizes) else _USUAL * unit
    hazard = (len(sizes) or tuning.FIRST_JUMP) / (age + tuning.QUIET_START)
    jumps = places[:, None] - points[coordinate, starts]
    priors = hazard * np.gradient(places)[:, None] / (np.pi * (usual + jumps**2 / usual))
    joint, log_odds = normalise(np.where(known[starts], gains + np.log(priors), -np.inf))
    when = int(joint.sum(axis=0).argmax())
    return Leap(
        log_odds,
        coordinate,
        places,
        joint.sum(axis=1),
        first + int(starts[when]),
        points[:, starts[when]],
        float(places[(joint[:, when] / np.gradient(places)).argmax()]),
        unit / (len(starts) - when) ** 0.5,
        score + log_odds,
    )
