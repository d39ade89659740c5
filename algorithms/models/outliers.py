"""Any reading may be an outlier: junk that says nothing of the parameters.

A reading's likelihood is (1 - share) * p(value | model) + share * g(value), where g is broad and
the same for every model. The second term is the row's `floor`, below which no fit can sink.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import COUNT, FLOOR, JUNK, Readings

_DEPTH = 25.0  # about how many nats a well-explained reading lies above its floor
_NEVER = 1e5 * _DEPTH  # a depth that still catches NaN, and keeps sums finite
_USUAL_SHARE = 1e-3
_SELDOM = 1e-4  # the chance below which a number of junk readings is too many


class Outliers:
    def __init__(self, share: float | None) -> None:
        self.share = share or 0.0
        assumed = share or tuning.UNDECLARED_OUTLIERS
        self.log_real = math.log1p(-assumed)
        self.log_junk = math.log(assumed) - (_NEVER if share == 0 else 0.0)

    def mix(self, real: Any, readings: Readings, power: Any = None) -> Any:
        """Each row's log likelihood, from that if it is real. A formula's NaN counts as junk.

        A `power` below 1 tempers it by widening the noise over a floor that stays as deep. A plain
        power would leave a sharp reading flat, and so invisible, wherever no draw lies close to it.
        """
        floor = readings.floor
        if power is not None:
            real, floor = power * real, power * floor - (1 - power) * _DEPTH * readings.count
        larger = np.fmax(real, floor)
        if not self.share:
            return larger
        gap = np.fmax(np.abs(real - floor) / -readings.count, -40.0)
        return larger + readings.count * np.log1p(np.exp(gap))


def relaxed(table: Array, dispersion: float) -> Array:
    """The rows, with floors for noise that has `dispersion` times its stated variance."""
    table = np.array(table)
    table[:, FLOOR] = table[:, JUNK] - (dispersion - 1) * _DEPTH * table[:, COUNT]
    return table


def is_too_much_junk(junk: int, rows: int, share: float) -> bool:
    """Whether chance would seldom give so much junk among these rows, if that share is expected."""
    return bool(special.gammainc(junk, expected_share(share) * rows) < _SELDOM)


def expected_share(declared: float) -> float:
    """A little junk is no cause for a warning, even if none is declared."""
    return max(declared, _USUAL_SHARE)
