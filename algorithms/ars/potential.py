"""The system potential V(x) = sum of V_i(y_i - g_i(x)), of equation 6.

The likelihood is exp(log_constant - V). Arrays here have a column for each of the n scalar
observations, whichever sensor it came from.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.noise import Gaussian, Noise
from nextshot.algorithms.ars.nonlinearity import Nonlinearity, Shape
from nextshot.algorithms.errors import InputError

_BLOCK = 2**16  # numbers in one array, so that a long trace needs no more memory than a short one
_SIGN_BIT = np.int64(-(2**63))


@dataclass(frozen=True)
class Observed:
    """y = g(x) + noise: one reading, or an array of them with matching known values in `g`.

    A finite `ceiling` allows for junk, which the paper does not: exp(-ceiling) is added to the
    reading's exp(-potential), so that no misfit costs more than that.
    """

    g: Nonlinearity
    y: float | Floats
    noise: Noise
    ceiling: float | Floats = np.inf


class Potential:
    """Minus the log likelihood of independent observations, without its constant.

    Where a formula is undefined, the misfit of its reading is infinite.
    """

    def __init__(self, observed: Sequence[Observed]) -> None:
        values = [np.ravel(each.y).astype(np.float64) for each in observed]
        if not values or not all(y.size and np.isfinite(y).all() for y in values):
            raise InputError("give at least one observation, and only finite values")
        self.y = np.concatenate(values)
        ends = np.cumsum([0, *map(len, values)])
        self._sensors = [(each, slice(*ends[i : i + 2])) for i, each in enumerate(observed)]
        self.is_quadratic = all(type(each.noise) is Gaussian for each in observed)
        self.ceiling, constants = np.empty((2, len(self.y)))
        for each, columns in self._sensors:
            self.ceiling[columns], constants[columns] = each.ceiling, each.noise.log_constant
        self.log_constant = float(constants.sum())
        self.allows_junk = bool(np.isfinite(self.ceiling).any())

    def __call__(self, x: Floats) -> Floats:
        total = np.empty(len(x))
        with np.errstate(all="ignore"):
            for rows in self.blocks(len(x)):
                total[rows] = self.capped(self.terms(self.y - self.predict(x[rows]))).sum(axis=1)
        return total

    def blocks(self, count: int) -> Iterator[slice]:
        size = max(_BLOCK // len(self.y), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def predict(self, x: Floats) -> Floats:
        """g_i(x), with a row for each x."""
        values = np.empty((len(x), len(self.y)))
        for sensor, columns in self._sensors:
            values[:, columns] = sensor.g(x[:, None])
        return values

    def terms(self, errors: Floats) -> Floats:
        return np.hstack([each.noise.potential(errors[:, i]) for each, i in self._sensors])

    def capped(self, terms: Floats) -> Floats:
        terms = np.fmin(terms, np.inf)  # NaN to inf
        return -np.logaddexp(-terms, -self.ceiling) if self.allows_junk else terms

    def slopes(self, errors: Floats) -> Floats:
        return np.hstack([each.noise.slope(errors[:, i]) for each, i in self._sensors])

    def shape(self, low: Floats, high: Floats) -> Shape:
        shapes = [each.g.shape(low, high, i.stop - i.start) for each, i in self._sensors]
        return shapes[0] if len(shapes) == 1 else Shape(*map(np.hstack, zip(*shapes, strict=True)))

    def solve(
        self, which: NDArray[np.intp], low: Floats, high: Floats, direction: NDArray[np.int8]
    ) -> Floats:
        """Where each monotone g_i, for i in `which`, passes y_i between its `low` and `high`."""
        roots = np.empty(len(which))
        for sensor, columns in self._sensors:
            own = (which >= columns.start) & (which < columns.stop)
            if own.any():
                g = sensor.g.select(which[own] - columns.start)
                roots[own] = _invert(g, self.y[which[own]], low[own], high[own], direction[own])
        return roots


def _invert(
    g: Nonlinearity, y: Floats, low: Floats, high: Floats, direction: NDArray[np.int8]
) -> Floats:
    """Bisection, many ways at once, on the floats in their order: any bracket, to the last bit."""
    ways = int(np.clip(2048 // len(y), 2, 256))
    steps, columns = np.arange(ways + 1)[:, None], np.arange(len(y))
    start, stop = _rank(low.view(np.int64)), _rank(high.view(np.int64))
    while (start + 1 < stop).any():
        stride = np.maximum(stop // ways - start // ways, 1)
        ranks = np.minimum(start + stride * steps, stop)
        ranks[-1] = stop
        short = direction * (g(_rank(ranks[1:-1]).view(np.float64)) - y) < 0
        passed = np.minimum(short.sum(axis=0), (ranks[1:-1] < stop).sum(axis=0))
        start, stop = ranks[passed, columns], ranks[passed + 1, columns]
    return _rank(stop).view(np.float64)


def _rank(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """A float's bits to its place in the order of all floats, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)
