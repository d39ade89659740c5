"""Climbs from many starts at once to the modes of a density, by damped Fisher scoring.

It is Levenberg and Marquardt's method, for any likelihood. With the gradient g of the log density
and its expected curvature F (Fisher's information), a step solves

    (F + damping * diag(F)) step = g.

A step that gains is kept, and lowers the damping; one that loses raises it. Coordinates should be
scaled so that the prior's sd is about 1, which is the longest step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import LOG_2PI, Gaussian
from nextshot.algorithms.numerics.periodic import wrap

_LEAST_DAMPING, _FIRST_DAMPING, _STUCK = 1e-13, 1e-3, 1e3
_SAME = 2.0  # sds between two summits that are one


class Summits(NamedTuple):
    """Points on a log density, with its shape at each. Unlike draws, they run along axis 0."""

    points: Array  # (n, d)
    heights: Array  # (n,)
    gradients: Array  # (n, d)
    curvatures: Array  # (n, d, d)

    def take(self, which: Any) -> "Summits":
        return Summits(*(field[which] for field in self))

    def distinct(self, periodic: list[int], behind: float) -> "Summits":
        """Highest first, without repeats, and without any more than `behind` below the highest."""
        order = np.argsort(-self.heights, kind="stable")
        best = self.take(order[self.heights[order] > self.heights.max(initial=-np.inf) - behind])
        apart = best.points[None, :] - best.points[:, None]
        apart[:, :, periodic] = wrap(apart[:, :, periodic])
        near = ((apart @ best.curvatures) * apart).sum(axis=2) < _SAME**2
        return best.take(~np.triu(near, 1).any(axis=0))

    def laplace(self) -> tuple[list[Gaussian], Array]:
        """The Gaussian with each summit's curvature, and the log of the density's mass there."""
        scales = np.sqrt(np.einsum("nii->ni", self.curvatures))[:, :, None]
        strengths, axes = np.linalg.eigh(self.curvatures / scales / scales.transpose(0, 2, 1))
        roots = axes / scales / np.sqrt(np.maximum(strengths, 1e-15))[:, None, :]
        parts = list(map(Gaussian.from_root, self.points, roots))
        volumes = np.array([part.log_volume for part in parts])
        return parts, self.heights + volumes + self.points.shape[1] * LOG_2PI / 2


def climb(
    survey: Callable[[Array], Summits],
    starts: Array,
    steps: int,
    enough: float,
    behind: float,
    grace: int,
) -> Summits:
    """`survey` gives the shape at points (n, d). Where it is impossible, the height is -inf.

    A climb ends when it has less than `enough` nats left to gain. After `grace` steps it is given
    up if, at its present pace, it will not soon be within `behind` nats of the best one.
    """
    here = survey(starts)
    here = here.take(here.heights > -np.inf)
    damping, identity = np.full(len(here.heights), _FIRST_DAMPING), np.eye(starts.shape[1])
    going = np.arange(len(damping))
    for done in range(steps):
        gradients = here.gradients[going]
        damped = here.curvatures[going] * (1 + damping[going, None, None] * identity)
        step = np.linalg.solve(damped, gradients[:, :, None])[:, :, 0]
        gains = (step * gradients).sum(axis=1) / 2
        # Damping also hides what is left to gain along a ridge, so only an undamped step can tell.
        arrived = (gains < enough) & (damping[going] < 1e-6)
        go_on = ~arrived & (damping[going] < _STUCK) & (gains >= 0)
        if done >= grace:
            go_on &= (
                here.heights[going] + gains * min(steps - done, 4 + 2 * grace)
                > here.heights.max(initial=-np.inf) - behind
            )
        if not len(going := going[go_on]):
            break
        there = survey(here.points[going] + np.minimum(np.maximum(step[go_on], -1.0), 1.0))
        rise = there.heights - here.heights[going]
        better, before = rise >= 0, damping[going]
        moved = going[better]
        for old, new in zip(here, there, strict=True):
            old[moved] = new[better]
        eased = np.where(rise < enough, _LEAST_DAMPING, np.maximum(before / 10, _LEAST_DAMPING))
        damping[going] = np.where(better, eased, np.maximum(before * 10, _FIRST_DAMPING))
        # A climb that creeps, even after its full step has failed, is as near as it will come.
        damping[going[better & (rise < enough) & (before > _FIRST_DAMPING)]] = _STUCK
    return here
