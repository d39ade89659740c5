"""The partition into monotone convex or concave pieces, and their simple estimates (section 3.1).

The paper takes the partition as given. Here it is found from the formulas: a cell is cut until
every g_i is proved monotone and convex or concave on it, and like neighbours are joined. What is
left is a sliver round each turning point, inflection, corner or pole, and whatever a formula with
very many of those leaves uncut. Such a piece is marked unproved, and `bounds.py` falls back on the
range of g_i there, so no result depends on the partition being complete.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.potential import Potential

_WAYS = 16
_ROUNDS = 7
_MOST_ENTRIES = 2**18  # cells times observations


@dataclass(frozen=True)
class Partition:
    """Piece j runs from `edges[j]` to `edges[j + 1]`. The tables are as in `Shape`."""

    edges: Floats
    direction: NDArray[np.int8]
    curvature: NDArray[np.int8]


def find_partition(
    potential: Potential, low: float, high: float, max_pieces: int = 256
) -> Partition:
    """The pieces B_j that cover `low` to `high`, either of which may be infinite."""
    edges = np.array([low, high], dtype=np.float64)
    signs, settled = _classify(potential, edges[:1], edges[1:])
    max_cells = min(max_pieces * _WAYS, _MOST_ENTRIES // len(potential.y))
    for _ in range(_ROUNDS):
        unsettled = np.flatnonzero(~settled)
        if not 0 < len(unsettled) * _WAYS <= max_cells:
            break
        finer = np.union1d(edges, cuts(edges[unsettled], edges[unsettled + 1], _WAYS))
        parent = np.searchsorted(edges, finer[:-1], side="right") - 1
        fresh, finer_signs, done = ~settled[parent], signs[parent], settled[parent]
        finer_signs[fresh], done[fresh] = _classify(potential, finer[:-1][fresh], finer[1:][fresh])
        alike = (finer_signs[1:] == finer_signs[:-1]).all(axis=(1, 2)) & done[1:] & done[:-1]
        starts = np.append(True, ~alike)
        if starts.sum() > max_pieces:
            break
        edges, signs, settled = finer[np.append(starts, True)], finer_signs[starts], done[starts]
    return Partition(edges, signs[:, 0], signs[:, 1])


def _classify(
    potential: Potential, low: Floats, high: Floats
) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    shape = potential.shape(low, high)
    proved = ((shape.direction != 0) & (shape.curvature != 0)).all(axis=1)
    undefined = (shape.least > shape.most).any(axis=1)
    signs = np.stack([shape.direction, shape.curvature], axis=1)
    signs[undefined] = 0
    return signs, proved | undefined


def cuts(low: Floats, high: Floats, ways: int) -> Floats:
    """Points that cut each interval `ways` ways: evenly, or in growing steps if it is endless."""
    low, high, steps = low[:, None], high[:, None], np.arange(1, ways)
    with np.errstate(all="ignore"):
        even = low + (high / ways - low / ways) * steps
        up = low + np.maximum(np.abs(low), 1.0) * 2.0 ** (steps - 1)
        down = high - np.maximum(np.abs(high), 1.0) * 2.0 ** (steps - 1)
    both = np.sinh(steps - ways // 2)
    points = np.where(
        np.isinf(low), np.where(np.isinf(high), both, down), np.where(np.isinf(high), up, even)
    )
    return points[(low < points) & (points < high)]


def simple_estimates(potential: Potential, partition: Partition) -> Floats:
    """x_ij of equation 7, a row for each piece: where g_i comes nearest to y_i.

    If g_i does not reach y_i, that is an end of the piece, which may be infinite. It is NaN if g_i
    is not proved monotone there.
    """
    low, high, direction = partition.edges[:-1], partition.edges[1:], partition.direction
    shape, y = potential.shape(low, high), potential.y
    # At an infinite end the formula may give NaN, but the range still holds its limit.
    left = np.where(direction > 0, shape.least, shape.most)
    right = np.where(direction > 0, shape.most, shape.least)
    left = np.where(np.isnan(shape.left), left, shape.left)
    right = np.where(np.isnan(shape.right), right, shape.right)
    with np.errstate(invalid="ignore"):
        before, after = direction * (left - y) >= 0, direction * (right - y) <= 0
    estimates = np.where(before, low[:, None], high[:, None])
    piece, which = np.nonzero(~before & ~after & (direction != 0))
    estimates[piece, which] = potential.solve(
        which, low[piece], high[piece], direction[piece, which]
    )
    return np.where(direction != 0, estimates, np.nan)
