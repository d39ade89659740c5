"""Designs that test for a recent step of an unknown, such as a slip by a whole fringe.

Steps of all sizes are drawn, and weighed by how well they explain the last readings, from any of
those on. That leaves the steps which the usual designs are blind to, and those which an odd reading
has suggested. The design goes where such steps, or a loss of the signal, would show most plainly.
"""

from functools import cache

import numpy as np

from nextshot.algorithms.belief.rival import Rival
from nextshot.algorithms.design import utility
from nextshot.algorithms.design.contender import Contender
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.doubt.history import SCORE
from nextshot.algorithms.numerics.arrays import Array, mean_and_sd, normalise, resample
from nextshot.algorithms.readings.rows import Readings

_DRAWN = 128  # steps
_KEPT = 24  # of those, that a design is judged by
_DARK = 4  # as many of them as a loss of the signal counts for
_SETS = 61  # of draws, which take turns
_SIZES = (3.0, 300.0)  # in sds of the belief
_FURTHEST = 6.0  # in sds of the prior
_LAST_ROWS = (4, 32)  # the fewest and the most that a step must have explained
_THRIFT = 0.2  # how much more a test is worth if it also narrows the targets as well as any


def for_a_step(rival: Rival, contender: Contender, weight: float, turn: int, calm: bool) -> Score:
    """While `calm`, a test that also narrows the targets is preferred."""
    model = contender.model
    values = model.space.values(_likely_steps(rival, contender, turn))
    levels = _recent_levels(rival)

    def score(settings: Columns, size: int) -> Array:
        others = model.respond(values | settings, (size, _KEPT))
        if model.responds:
            flat = (np.full((size, _DARK), level) for level in levels)
            others = [np.hstack(pair) for pair in zip(others, flat, strict=True)]
        outlooks = contender.outlooks(settings, size, weight)
        pairs = zip(outlooks, others, strict=True)
        exposure = sum(utility.exposure(*pair, model.likelihood, weight) for pair in pairs)
        if not calm:
            return np.asarray(exposure)
        narrowing = sum(utility.narrowing(each, contender.targets) for each in outlooks)
        return np.asarray(exposure * (1 + _THRIFT * narrowing / np.fmax.reduce(narrowing)))

    return score


def _recent_levels(rival: Rival) -> list[float]:
    """What each channel has lately read on average, as it would if the signal were gone."""
    recent = Readings(rival.history.rows[-_LAST_ROWS[1] :], flat=True)
    channels = range(len(rival.model.channels))
    values = (recent.value[recent.channel == each] for each in channels)
    return [float(np.median(each)) if len(each) else 0.0 for each in values]


def _likely_steps(rival: Rival, contender: Contender, turn: int) -> Array:
    """Where the system may have stepped to, as (coordinates, `_KEPT`)."""
    model = rival.model
    history = rival.history
    mean, sds = mean_and_sd(contender.points, contender.weights)
    # What drifts is likelier to have slipped than anything else is to have jumped.
    coordinates = np.array([*model.formula_coordinates, *model.drift.drifting * len(mean)] or [0])
    shares, signs = _draws(turn % _SETS)
    chosen = coordinates[np.arange(_DRAWN) % len(coordinates)]
    least, most = (np.minimum(each * sds[chosen], _FURTHEST) for each in _SIZES)
    points = np.repeat(mean[:, None], _DRAWN, axis=1)
    points[chosen, np.arange(_DRAWN)] += signs * least * (most / least) ** shares

    fewest, longest = _LAST_ROWS
    if len(history) < fewest:
        return points[:, :_KEPT]
    values = model.space.values(points[:, :, None])
    gains = model.flat_log_likelihood(values, history.rows[-longest:], _DRAWN)
    gains = (gains - history.notes[-longest:, SCORE])[:, ::-1].cumsum(axis=1) / rival.dispersion
    weights = normalise(gains[:, fewest - 1 :].max(axis=1))[0]
    return np.asarray(points[:, resample(weights, _KEPT, 0.5)])


@cache
def _draws(variant: int) -> tuple[Array, Array]:
    """Each step's place in the range of sizes, and its sign."""
    rng = np.random.default_rng(variant)
    return rng.random(_DRAWN), rng.choice([-1.0, 1.0], _DRAWN)
