"""Designs that gauge the targets' sensitivity, on which their error bars hang.

At a fringe's zero crossing, readings say next to nothing of its contrast. If that is thought twice
as high as it is, the error bar is half what it should be, and a drift hides in the difference.
"""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.design import utility
from nextshot.algorithms.design.contender import Aim, Contender
from nextshot.algorithms.design.utility import Score
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

_KNOWN = 0.2  # the relative sd of the sensitivity, below which it is left alone
_RECENT = 4  # rows


def gauge(contender: Contender, aim: Aim, rows: Array, weight: float) -> Score | None:
    """The sensitivity is that at the settings of the last of these rows. None if it is known."""
    points, weights = contender.points, contender.weights
    if len(aim.coordinates) in (0, len(points)):
        return None
    # Only the other unknowns vary, and at the targets' mean.
    points = points.copy()
    points[aim.coordinates] = points[aim.coordinates].dot(weights)[:, None]
    slopes = contender.model.jacobian(points[:, :, None], Readings(rows[-_RECENT:], flat=True))[1]
    logs = np.log(np.square(slopes[:, aim.coordinates]).sum(axis=(1, 2))) / 2
    logs -= logs.dot(weights)
    if not _KNOWN * tuning.CAUTION < (sd := np.sqrt(np.square(logs).dot(weights))) < np.inf:
        return None
    wanted = (logs * weights / sd)[:, None]

    def score(settings: dict[str, Array], size: int) -> Array:
        outlooks = contender.outlooks(settings, size, weight)
        return np.asarray(sum(utility.narrowing(each, wanted) for each in outlooks))

    return score
