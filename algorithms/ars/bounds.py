"""Lower bounds on the system potential over an interval (sections 3.2 and 3.3).

Each g_i is replaced by a line r_i that lies between g_i and y_i all along the interval. That can
only lower the potential (equation 9), and makes it convex, so its minimum is easy to bound.

Case 1 is a g_i that steepens to the right (g' g'' >= 0), and case 2 one that flattens.

    simple estimate    case 1                           case 2
    left of it         tangent at the left end          chord
    inside             through the left end and it      through it and the right end
    right of it        chord                            tangent at the right end

Both tangents have the gentlest slope that g_i takes on the interval, and a line of that slope
is also safe if only monotony is proved. If not even that is, or the interval is endless, the line
is level, at the value in the range of g_i that is nearest to y_i: the paper's asymptote.

A line is held as the errors y_i - r_i at the interval's two ends.
"""

import numpy as np

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.nonlinearity import Shape
from nextshot.algorithms.ars.partition import Partition
from nextshot.algorithms.ars.potential import Potential

# Every bound is lowered by this, and by what this relative error in x and g would do to it.
_MARGIN = 1e-4
ROUNDING = 2 * np.finfo(np.float64).eps


def lower_bounds(
    potential: Potential, low: Floats, high: Floats, partition: Partition | None = None
) -> Floats:
    """gamma of equation 10 for each interval. Given a `partition`, each must lie in one piece."""
    bounds = np.empty(len(low))
    with np.errstate(all="ignore"):
        for rows in potential.blocks(len(low)):
            bounds[rows] = _bound(potential, low[rows], high[rows], partition)
    return bounds


def _bound(potential: Potential, low: Floats, high: Floats, partition: Partition | None) -> Floats:
    shape = potential.shape(low, high)
    if partition is not None:
        piece = np.searchsorted(partition.edges, low, side="right") - 1
        direction, curvature = partition.direction[piece], partition.curvature[piece]
        shape = shape._replace(
            direction=np.where(direction, direction, shape.direction),
            curvature=np.where(curvature, curvature, shape.curvature),
        )
    level = np.where(shape.least > shape.most, np.inf, _level(potential, shape))
    best = potential.capped(potential.terms(level))
    start, end = minorants(potential, shape, low, high)
    rest = np.zeros(len(low))
    if potential.allows_junk:
        # A ceiling is not convex. A reading that stays under it keeps its line, less the most
        # that the ceiling takes off; any other counts as its best value on the interval.
        worst = np.maximum(*(potential.terms(potential.y - g) for g in (shape.least, shape.most)))
        clear = worst < potential.ceiling
        start, end = start * clear, end * clear
        rest = np.where(clear, potential.capped(worst) - worst, best).sum(axis=1)
    minimum = quadratic_bound if potential.is_quadratic else tangent_bound
    bound = np.fmax(minimum(potential, start, end) + rest, best.sum(axis=1))

    swing = shape.gentlest * np.maximum(np.abs(low), np.abs(high))[:, None]
    sizes = np.abs(potential.y) + np.abs(level) + np.where(swing < np.inf, swing, 0)
    error = ROUNDING * np.maximum(sizes, shape.rounded)
    slack = np.fmax(potential.capped(potential.terms(level + np.copysign(error, level))) - best, 0)
    return np.asarray(bound - slack.sum(axis=1) - _MARGIN)


def unseen(potential: Potential, low: Floats, high: Floats) -> Floats:
    """The most that a swing of one g_i, past its values at the ends and middle, adds or saves."""
    most = np.empty(len(low))
    with np.errstate(all="ignore"):
        for rows in potential.blocks(len(low)):
            shape = potential.shape(low[rows], high[rows])
            seen = shape.left, potential.predict(low[rows] / 2 + high[rows] / 2), shape.right
            top, top_seen, bottom, bottom_seen = (
                potential.capped(potential.terms(potential.y - g))
                for g in (shape.most, np.fmax.reduce(seen), shape.least, np.fmin.reduce(seen))
            )
            change = np.fmax(np.abs(top - top_seen), np.abs(bottom - bottom_seen))
            most[rows] = np.fmax(change, 0.0).max(axis=1)
    return most


def _level(potential: Potential, shape: Shape) -> Floats:
    return potential.y - np.minimum(np.maximum(potential.y, shape.least), shape.most)


def minorants(
    potential: Potential, shape: Shape, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The errors y_i - r_i at the left ends, and at the right ends."""
    # Multiplied by the direction, every g_i rises, and its error falls.
    sign, width = shape.direction, (high - low)[:, None]
    left, right = sign * (potential.y - shape.left), sign * (potential.y - shape.right)
    case_1, case_2 = sign * shape.curvature > 0, sign * shape.curvature < 0
    drop = shape.gentlest * width

    before = left <= 0
    start = np.where(before | case_1, left, right + drop)
    end = np.where(before & ~case_2, left - drop, right)

    inside = np.nonzero((left > 0) & (right < 0) & np.isfinite(width))
    if (rows := inside[0]).size:
        estimate = potential.solve(inside[1], low[rows], high[rows], sign[inside])
        behind, ahead = estimate - low[rows], high[rows] - estimate
        run = np.where(case_1[inside], behind, ahead)
        rise = np.where(case_1[inside], left[inside], -right[inside])
        rise -= ROUNDING * np.abs(potential.y[inside[1]])
        # Between two points that nearly meet, the slope is mostly rounding error.
        secant = (case_1 | case_2)[inside] & (run > 1e-3 * (behind + ahead))
        slope = np.maximum(np.where(secant, rise / run, 0.0), shape.gentlest[inside])
        # The estimate is rounded up, so the line must not be let past the ends of g_i.
        start[inside] = np.minimum(slope * behind, left[inside])
        end[inside] = np.maximum(-slope * ahead, right[inside])

    sloped = (sign != 0) & np.isfinite(width) & np.isfinite(start - end)
    level = _level(potential, shape)
    return np.where(sloped, sign * start, level), np.where(sloped, sign * end, level)


def quadratic_bound(potential: Potential, start: Floats, end: Floats) -> Floats:
    """The exact minimum for Gaussian noise: least squares along the lines (section 3.2)."""
    change = end - start
    pull = potential.slopes(change)
    best = -(pull * start).sum(axis=1) / (pull * change).sum(axis=1)
    best = np.fmin(np.fmax(best, 0.0), 1.0)
    return np.asarray(potential.terms(start + best[:, None] * change).sum(axis=1))


def tangent_bound(potential: Potential, start: Floats, end: Floats) -> Floats:
    """For any convex noise: where the tangents at the interval's two ends meet (section 3.3)."""
    first, last = (potential.terms(errors).sum(axis=1) for errors in (start, end))
    down, up = ((potential.slopes(errors) * (end - start)).sum(axis=1) for errors in (start, end))
    # Followed from the lower end, since the other may be too high to subtract from.
    meeting = np.where(
        first < last,
        first + down * (last - up - first) / (down - up),
        last - up * (first + down - last) / (down - up),
    )
    return np.asarray(np.select([down >= 0, up <= 0], [first, last], meeting))
