"""The survey: designs that go to the largest gap between the settings measured so far.

A surprise is likely to be about as wide as the formula's own features. So the range counts as
surveyed once no allowed design is further from a reading than such a width. A decay then needs few
readings, and a narrow line in a wide range needs many, up to about `tuning.SURVEY_POINTS`.

Distances are in shares of each setting's range, and are the largest along any one of them.
"""

from functools import cache

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.rival import Rival
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.doubt.linearisation import setting_slopes
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.numerics.sobol import sobol_points
from nextshot.algorithms.readings.rows import CHANNEL, SETTINGS, Readings

_MOST_ROWS = 512  # of the history, that a gap is measured against
_UNEVENNESS = 0.7  # the largest gap that n such designs leave, times n along one setting
_PROBES = 512  # settings at which the formula's slope is looked at
_DRAWS = 8  # of the belief
_POINTS_PER_FEATURE = 2.0


def gaps(rival: Rival) -> Score:
    """Scores each design by its distance from the nearest reading."""
    model = rival.model
    chosen = _chosen(rival)
    rows = rival.history.rows
    knobs = model.knobs.by_name
    measured = [knobs[x].places(rows[:, SETTINGS + model.setting_names.index(x)]) for x in chosen]
    places = np.reshape(measured, (len(chosen), len(rows)))
    if len(rows) > _MOST_ROWS:  # Most readings repeat a few settings.
        places = np.unique(np.rint(places * _MOST_ROWS), axis=1) / _MOST_ROWS

    def score(settings: Columns, size: int) -> Array:
        distances = np.zeros((size, places.shape[1]))
        for name, along in zip(chosen, places, strict=True):
            np.maximum(distances, np.abs(knobs[name].places(settings[name]) - along), out=distances)
        return np.asarray(distances.min(axis=1, initial=1.0))

    return score


def widest_gap_allowed(rival: Rival) -> float:
    """The distance from the nearest reading at which a design would still survey something."""
    model = rival.model
    points, weights = rival.sample()
    rows = np.zeros((_PROBES, SETTINGS + len(model.setting_names)))
    rows[:, SETTINGS:] = np.hstack([*model.knobs.columns(_probes(len(model.knobs))).values()])
    rows[:, CHANNEL] = np.arange(_PROBES) % len(model.channels)
    probes = Readings(rows, flat=True)
    # A feature's width is itself uncertain, so the narrowest of some draws is taken.
    draws = points[:, resample(weights, _DRAWS, 0.5)]
    share = np.min([_changing_share(model, draw, probes) for draw in draws.T])
    needed = np.clip(np.nan_to_num(_POINTS_PER_FEATURE / share, nan=np.inf), *tuning.SURVEY_POINTS)
    return float(_UNEVENNESS * needed ** (-1 / len(_chosen(rival))))


def _changing_share(model: Model, point: Array, probes: Readings) -> float:
    """The share of the range over which the formula changes (its slope's participation ratio)."""
    slopes = setting_slopes(model, point[:, None], probes)
    if not len(slopes):
        return 1.0
    steepness = np.square(slopes).sum(axis=0)
    return float(np.square(steepness.mean()) / np.square(steepness).mean())


def _chosen(rival: Rival) -> list[str]:
    """The settings that a design is free to choose."""
    model = rival.model
    settings = model.stream.settings.items()
    return [x for x, each in settings if not (each.given or each.follow or x == model.config.trace)]


@cache
def _probes(settings: int) -> Array:
    """Shares of each setting's range, spread evenly: (settings, `_PROBES`)."""
    return sobol_points(settings, _PROBES.bit_length() - 1).T
