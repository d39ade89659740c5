"""A model's unknowns as one space of coordinates: its prior, and the constraints on it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.transforms import BOUND, Axis, LogBoundedAxis, make_axis
from nextshot.algorithms.numerics.arrays import Array, Sample, Values
from nextshot.algorithms.numerics.gaussian import log_standard
from nextshot.algorithms.numerics.periodic import PERIOD, wrapped

_EDGE = 3.5  # in z, which leaves 0.02% of a range beyond it
_RAREST = 1e-5  # constraints that allow less of the prior than this cannot be drawn from


class Space:
    def __init__(
        self,
        parameters: Mapping[str, ParameterConfig],
        constraints: Sequence[Formula],
        periodic: Collection[str],
    ) -> None:
        self.fixed = {n: np.float64(p.fixed) for n, p in parameters.items() if p.fixed is not None}
        self.priors = {n: p for n, p in parameters.items() if p.fixed is None}
        self.names = sorted(self.priors, key=lambda name: bool(self.priors[name].drift))
        self.axes = [make_axis(self.priors[name], name in periodic) for name in self.names]
        # A drift rate that is learnt is one more steady coordinate, after the parameters' own.
        self.rates: dict[str, int] = {}
        for name in self.names:
            if isinstance(rates := self.priors[name].drift, tuple):
                self.rates[name] = len(self.axes)
                self.axes.append(LogBoundedAxis(*rates))
        # A model with nothing to learn gets one idle coordinate, so no engine needs a special case.
        self.axes = self.axes or [Axis(0.0, 1.0)]
        self.dimension = len(self.axes)
        self.periodic = [index for index, axis in enumerate(self.axes) if axis.periodic]
        self.bounded = [index for index, axis in enumerate(self.axes) if axis.bounded]
        self._furthest = np.array([_EDGE if axis.bounded else np.inf for axis in self.axes])
        self._other = [index for index, axis in enumerate(self.axes) if not axis.standard_normal]
        self._normal = np.setdiff1d(range(self.dimension), self._other)
        self.constraints = list(constraints)
        self._limits = {name: prior.limits for name, prior in self.priors.items() if prior.limits}
        drifting = {name for name, prior in self.priors.items() if prior.drift}
        self._lasting = [each for each in constraints if not each.names & drifting]
        self.restricted = bool(self.constraints or self._limits)
        self._named_axes = list(enumerate(zip(self.names, self.axes, strict=False)))
        involved = set(self._limits).union(*(each.names for each in constraints))
        self._restricted = [each for each in self._named_axes if each[1][0] in involved]

    def values(self, points: Array | Mapping[int, Array]) -> Values:
        """Every parameter by name, the fixed ones included."""
        values: Values = dict(self.fixed)
        for index, (name, axis) in self._named_axes:
            values[name] = axis.value(points[index])
        return values

    def scaled(self, points: Array) -> Array:
        """Each coordinate's scaled value (see `transforms`). Coordinates are the first axis."""
        return np.array([axis.scaled(z) for axis, z in zip(self.axes, points, strict=True)])

    def from_scaled(self, scaled: Array) -> Array:
        """The reverse. A value past a bound is put just inside it."""
        return np.array([axis.from_scaled(x) for axis, x in zip(self.axes, scaled, strict=True)])

    def scaled_slope(self, points: Array) -> Array:
        """Of each scaled value in its z."""
        slopes = np.ones(points.shape)
        for index in self.bounded:
            slopes[index] = self.axes[index].scaled_slope(points[index])
        return slopes

    def within_bounds(self, scaled: Array) -> NDArray[np.bool_]:
        return np.asarray((np.abs(scaled[self.bounded]) < BOUND).all(axis=0))

    def allows(
        self, points: Array, at_start: bool = False, waived: Collection[Formula] = ()
    ) -> NDArray[np.bool_]:
        """Like its prior, a constraint on a drifting parameter only says where it starts."""
        allowed = np.ones(points.shape[1], dtype=bool)
        if self.restricted:
            points, values = (
                wrapped(points, np.zeros(self.dimension), self.periodic),
                dict(self.fixed),
            )
            values |= {name: axis.value(points[index]) for index, (name, axis) in self._restricted}
            for constraint in self.constraints if at_start else self._lasting:
                if constraint not in waived:
                    allowed &= constraint(values) > 0
            for name, (low, high) in self._limits.items():
                allowed &= (low <= values[name]) & (values[name] <= high)
        return allowed

    def inside(self, points: Array) -> Array:
        """Kept off the very edge of each bounded prior, where a value no longer changes with z."""
        return np.asarray(np.clip(points.T, -self._furthest, self._furthest).T)

    def confined(self, points: Array, weights: Array) -> Sample:
        """With no weight on what is not allowed, unless that would leave none at all."""
        allowed = weights * self.allows(points)
        return Sample(points, allowed / allowed.sum() if allowed.any() else weights)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From the prior, within the constraints."""
        return self._draw_start(count, rng)[0]

    def draw_allowed(
        self, source: Callable[[int], Array], count: int, at_start: bool = False
    ) -> tuple[Array, float]:
        """`count` of the source's points that the constraints allow, and the share allowed."""
        kept: list[Array] = []
        found = tried = 0
        while found < count:
            points = source(min(max(count, tried), 100_000))
            kept.append(points[:, self.allows(points, at_start)])
            found, tried = found + kept[-1].shape[1], tried + points.shape[1]
            if tried * _RAREST > found + 5:
                raise ConfigError("constraints: they allow next to none of the prior; narrow it")
        return np.ascontiguousarray(np.hstack(kept)[:, :count]), found / tried

    def log_prior(self, points: Array) -> Array:
        """Normalised over what the constraints allow, but not cut off by them: see `allows`."""
        density = log_standard(points[self._normal]) - self.log_allowed_share
        for index in self._other:
            density += self.axes[index].log_prior(points[index])
        return density

    def prior_score(self, points: Array) -> Array:
        scores = -points
        for index in self._other:
            scores[index] = self.axes[index].prior_score(points[index])
        return scores

    @cached_property
    def log_allowed_share(self) -> float:
        if not self.restricted:
            return 0.0
        rng = np.random.default_rng(0)
        _, rough = self._draw_start(200, rng)
        wanted = min(20_000, max(200, int(rough * 2e6)))
        return math.log(self._draw_start(wanted, rng)[1])

    def gathered(self, points: Array, weights: Array | None = None) -> Array:
        """Wrapped about the circular mean, so that a cloud across the seam is in one piece."""
        if not self.periodic:
            return points
        turn = np.average(np.exp(2j * np.pi / PERIOD * points[self.periodic]), 1, weights)
        about = np.zeros(self.dimension)
        # With no clear direction, the prior's own period is the one that the user expects.
        about[self.periodic] = np.angle(turn) * PERIOD / (2 * np.pi) * (np.abs(turn) > 0.1)
        return wrapped(points, about, self.periodic)

    def _draw_start(self, count: int, rng: np.random.Generator) -> tuple[Array, float]:
        return self.draw_allowed(lambda size: self._draw_freely(size, rng), count, at_start=True)

    def _draw_freely(self, count: int, rng: np.random.Generator) -> Array:
        # Latin hypercube: no stretch of any one prior is left empty by chance.
        strata = [(rng.permutation(count) + rng.random(count)) / count for _ in self.axes]
        pairs = zip(self.axes, strata, strict=True)
        return np.array([axis.quantile(share.clip(1e-16, 1 - 1e-16)) for axis, share in pairs])
