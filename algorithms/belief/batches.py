"""Takes in many readings of a long table in one step, while nothing is happening.

Once a steady model's belief is one Gaussian that rests on thousands of rows, a few more hardly move
it, so the engine can take their joint likelihood. The doubt still gets each reading by itself: its
place in the order, its time, its part in the alarm, and its score. The scores come from the
belief's quadrature nodes, by the chain rule:

    log p(reading k | those before) = log p(readings up to k) - log p(readings before k).

A batch never spans a review. One that would raise the alarm, or that says more than all the earlier
readings, is turned down. The result is close to that of one reading at a time, but not the same to
the last bit, so only tables are taken so.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.rival import Rival
from nextshot.algorithms.belief.segment import Segment
from nextshot.algorithms.doubt.alarm import Alarm
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.quadrature import normal_nodes
from nextshot.algorithms.readings.rows import Readings

_EARLIER_ROWS = 4096  # before the first batch
_MOST_ROWS = 256  # which is all that an engine takes at once
_NODES_PER_UNKNOWN = 16  # Few will do, as a batch is gentle.
_REACH = 1.4  # of the nodes into the tails


class Batch(NamedTuple):
    """Readings that raise no alarm, each with a row for every channel."""

    readings: Readings
    scores: Array  # each row's share of its reading's
    alarm: Alarm  # as it stands after them


def room(segment: Segment) -> int:
    """How many readings may be tried as a batch now."""
    rival = segment.leader
    model = rival.model
    is_plain = model.stream.engine == "auto" and len(segment.rivals) == 1
    if segment.rows < _EARLIER_ROWS or not is_plain or model.drift or model.rows_at_once:
        return 0
    is_tracking = rival.engine.gaussian and not rival.engine.is_behind
    if not is_tracking or rival.followed or rival.relaxed_to > 1:
        return 0
    return min(segment.rows_until_review, _MOST_ROWS) // len(model.channels)


def tried(rival: Rival, readings: Readings) -> Batch | None:
    """None if they have to be taken one by one. It changes nothing."""
    model = rival.model
    channels = len(model.channels)
    dimension = model.space.dimension
    nodes = normal_nodes(dimension, _NODES_PER_UNKNOWN * (dimension + 1), _REACH)
    weights = nodes.weights
    values = model.space.values(rival.typical().place(nodes.points))
    mean = model.predict(values, readings, weights.size)
    sigma = model.sigma(values, readings, mean)
    expected = Forecast.of(mean, sigma, weights)
    noise = model.likelihood.variance(expected.mean, expected.sigma, readings.weight)
    # This is what the batch knows of the unknowns, over what the belief does.
    if not np.sum(expected.spread / noise) < 1:
        return None

    alarm = copy.copy(rival.alarm)
    alarm.peak = alarm.level
    alarm.see_in_turn(readings, expected, rival.dispersion, channels)
    if alarm.peak >= tuning.ALARM:
        return None
    alarm.peak = max(alarm.peak, rival.alarm.peak)

    each = model.outliers.mix(model.likelihood.log_density(mean, sigma, readings), readings)
    so_far = each.cumsum(axis=0)[channels - 1 :: channels]
    scores = np.diff(logsumexp(so_far, axis=1, b=weights), prepend=0.0)
    if not np.isfinite(scores).all():
        return None
    return Batch(readings, np.repeat(scores / channels, channels), alarm)
