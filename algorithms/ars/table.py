"""A density on one axis, held as its logarithm at a bounded number of knots.

The paper's filter carries its posterior forward as particles, which only the state's own motion
keeps apart. With little drift, or none, they collapse onto one value and the error bars close round
it. A table has no such noise. A reading adds its log likelihood at each knot, which is exact, and
knots are added only where the line between two of them misses the density. A new knot is read off a
parabola, which is exact for a Gaussian, so ten thousand steps lose no more than one does.

As a `Prior`, the table is exponential between its knots.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.priors import log_sum
from nextshot.algorithms.ars.sampler import SamplingError

MAX_KNOTS = 32_768
DEPTH = 45.0  # a cell whose mass is this many nats below the whole is not refined
_TOLERANCE = 0.005  # nats between the density and the table's lines, where the mass is
_NOTHING = -1e15  # stands in for log(0), so that differences stay finite
_PROBES = np.array([0.382, 0.691])  # uneven, so that no period of a fringe passes both
_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


class Nodes(NamedTuple):
    """Quadrature points, a row for each cell. The weights sum to one."""

    x: Floats
    weights: Floats


class Table:
    """`logs` is the log density at each of the ascending `knots`, and integrates to one."""

    def __init__(self, knots: Floats, logs: Floats) -> None:
        self.knots, self.logs = knots, logs
        self.low, self.high = float(knots[0]), float(knots[-1])
        self.widths, self._rises = knots[1:] - knots[:-1], logs[1:] - logs[:-1]

    def log_density(self, x: Floats) -> Floats:
        cell = self._cell(x)
        t = (x - self.knots[cell]) / self.widths[cell]
        line = self.logs[cell] * (1 - t) + self.logs[cell + 1] * t
        return line + self._bulges[cell] * t * (1 - t)

    @cached_property
    def nodes(self) -> Nodes:
        weights = np.exp(self._log_node_weights - self._log_node_weights.max())
        x = self.knots[:-1, None] + self.widths[:, None] * _GAUSS_POINTS
        return Nodes(x, weights / weights.sum())

    def quantiles(self, levels: Floats) -> Floats:
        """For levels strictly between 0 and 1."""
        totals = np.append(0.0, np.cumsum(self.nodes.weights.sum(axis=1)))
        cell = np.searchsorted(totals, levels) - 1
        share = (levels - totals[cell]) / (totals[cell + 1] - totals[cell])
        return self.knots[cell] + self.widths[cell] * _exponential(share, self._rises[cell])

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        first, _, _, _, log_masses = self._pieces(low, high)
        return np.logaddexp.reduceat(log_masses, first)

    def draw(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        first, start, width, rise, log_masses = self._pieces(low, high)
        # The piece that wins a race with Gumbel handicaps is drawn in proportion to its mass.
        scores = log_masses + rng.gumbel(size=len(start))
        best = np.repeat(np.maximum.reduceat(scores, first), np.diff(first, append=len(start)))
        piece = np.maximum.reduceat(np.arange(len(start)) * (scores == best), first)
        x = start[piece] + width[piece] * _exponential(rng.random(len(low)), rise[piece])
        return np.minimum(x, high)

    def _cell(self, x: Floats) -> NDArray[np.intp]:
        return np.searchsorted(self.knots[1:-1], x, side="right")

    def _pieces(
        self, low: Floats, high: Floats
    ) -> tuple[NDArray[np.intp], Floats, Floats, Floats, Floats]:
        """The intervals cut at the knots, end to end, and the index of each one's first piece."""
        begin = self._cell(low)
        counts = np.searchsorted(self.knots[1:-1], high) - begin + 1
        first, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(low)), counts)
        cell = np.arange(len(owner)) + (begin - first)[owner]
        start = np.maximum(self.knots[cell], low[owner])
        end = np.minimum(self.knots[cell + 1], high[owner])
        left, right = np.interp([start, end], self.knots, self.logs)
        return first, start, end - start, right - left, _log_masses(end - start, left, right)

    @cached_property
    def _bulges(self) -> Floats:
        """Each cell's parabola: the gentler of those through a third knot on either side."""
        slopes = self._rises / self.widths
        bends = (slopes[:-1] - slopes[1:]) / (self.widths[:-1] + self.widths[1:])
        before, after = np.append(bends[:1], bends), np.append(bends, bends[-1:])
        gentler = np.where(np.abs(before) < np.abs(after), before, after) * (before * after > 0)
        # No parabola may rise far enough over its ends to invent a mode.
        most = np.abs(self._rises) + 2
        return np.asarray(np.fmax(np.fmin(gentler * self.widths * self.widths, most), -most))

    @cached_property
    def _log_node_weights(self) -> Floats:
        t = _GAUSS_POINTS
        logs = self.logs[:-1, None] + self._rises[:, None] * t + self._bulges[:, None] * t * (1 - t)
        return np.asarray(logs + np.log(self.widths[:, None] * _GAUSS_WEIGHTS))


def tabulate(
    log_density: Callable[[Floats], Floats], knots: Floats, probes: Floats | None = None
) -> tuple[Table, float]:
    """The table of a density that need not be normalised, and the log of its integral.

    `knots`, three or more, are ascending and span it. Of the `probes`, only those that show
    something new are kept. Between them, they must touch every mode.
    """

    def evaluate(x: Floats) -> Floats:
        return np.fmax(log_density(x), _NOTHING)

    logs = evaluate(knots)
    if probes is not None:
        probes = np.setdiff1d(probes, knots)
        found, expected = evaluate(probes), np.interp(probes, knots, logs)
        depth = max(logs.max(), found.max(initial=_NOTHING)) - np.maximum(found, expected)
        new = (np.abs(found - expected) > _TOLERANCE * (1 + depth)) & (depth < 2 * DEPTH)
        new &= np.cumsum(new) <= MAX_KNOTS - len(knots)
        knots, logs = _merged(knots, logs, probes[new], found[new])
    knots, logs = _refined(evaluate, knots, logs)
    knots, logs = _thinned(knots, logs)
    log_total = float(log_sum(Table(knots, logs)._log_node_weights.ravel()))
    if log_total < _NOTHING / 2:
        raise SamplingError("the density is zero at every knot")
    return Table(knots, np.maximum(logs - log_total, _NOTHING)), log_total


def _refined(
    evaluate: Callable[[Floats], Floats], knots: Floats, logs: Floats
) -> tuple[Floats, Floats]:
    passed = np.zeros(len(knots) - 1, dtype=bool)
    while True:
        widths, depths = _depths(knots, logs)
        # A step in the density is never a line, so stop when its cell holds next to nothing.
        tiny = (np.maximum(logs[:-1], logs[1:]) > logs.max() - 10) & (depths > 25)
        tiny |= widths < 64 * np.spacing(np.abs(knots[1:]))
        cells = np.flatnonzero(~passed & ~tiny & (depths < DEPTH))
        x = knots[cells, None] + widths[cells, None] * _PROBES
        found, rises = evaluate(x.ravel()).reshape(x.shape), logs[cells + 1] - logs[cells]
        misses = np.abs(found - logs[cells, None] - rises[:, None] * _PROBES).max(axis=1)
        allowed = _TOLERANCE * np.maximum(depths[cells] - 3, 1)
        # Quadrature also needs cells that are not steep, and none with much of the mass.
        excess = [np.sqrt(misses / allowed), np.abs(rises) / 3, 16 * np.exp(-depths[cells])]
        ways = np.ceil(np.clip(np.max(excess, axis=0), 1, 12)).astype(np.intp)
        passed[cells] = ways == 1
        if passed[cells].all():
            return knots, logs
        if len(knots) + (ways - 1).sum() > MAX_KNOTS:
            ways = np.minimum(ways, 2)
            ways[np.argsort(depths[cells])[max(MAX_KNOTS - len(knots), 0) // 2 :]] = 1
        if ways.max() == 1:
            if np.exp(-depths[cells]) @ np.minimum(misses, 1) > 0.05:
                raise SamplingError(f"the density has more peaks than {MAX_KNOTS} knots can hold")
            return knots, logs
        owner = np.repeat(np.arange(len(cells)), ways - 1)
        part = np.arange(1, len(owner) + 1) - (np.cumsum(ways - 1) - (ways - 1))[owner]
        fresh = knots[cells[owner]] + widths[cells[owner]] * (part / ways[owner])
        passed = np.insert(passed, cells[owner], False)
        knots, logs = _merged(knots, logs, fresh, evaluate(fresh))


def _thinned(knots: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Without every other knot where there is no mass, if there are many of those."""
    empty = _depths(knots, logs)[1] > DEPTH
    spare = 1 + np.flatnonzero(empty[:-1] & empty[1:])
    if len(spare) <= 512:
        return knots, logs
    return np.delete(knots, spare[1::2]), np.delete(logs, spare[1::2])


def _depths(knots: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Each cell's width, and by how many nats the most that it can hold is below the whole."""
    widths = knots[1:] - knots[:-1]
    log_total = log_sum(_log_masses(widths, logs[:-1], logs[1:]))
    return widths, np.maximum(log_total - np.log(widths) - np.maximum(logs[:-1], logs[1:]), 0)


def _merged(knots: Floats, logs: Floats, x: Floats, found: Floats) -> tuple[Floats, Floats]:
    knots = np.append(knots, x)
    order = np.argsort(knots, kind="stable")
    return knots[order], np.append(logs, found)[order]


def _log_masses(widths: Floats, left: Floats, right: Floats) -> Floats:
    fall = np.maximum(np.abs(right - left), 1e-12)
    return np.asarray(np.maximum(left, right) + np.log(widths) + np.log(-np.expm1(-fall) / fall))


def _exponential(share: Floats, rise: Floats) -> Floats:
    """The quantile on 0 to 1 of a density whose logarithm rises by `rise` across it."""
    fall = np.maximum(np.abs(rise), 1e-12)
    from_top = np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(-fall)) / -fall
    return np.asarray(np.clip(np.where(rise > 0, 1 - from_top, from_top), 0.0, 1.0))
