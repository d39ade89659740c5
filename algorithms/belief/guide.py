"""A second filter, which follows the motion that the audit has found and the config lacks.

While there is a guide, forecasts and designs come from it. The engine still takes in every reading,
and holds the posterior of the config as written.
"""

import math
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.audit.audit import Audit
from nextshot.algorithms.engines.gaussian_filter import GaussianFilter, Step
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots.state import record


@record
class Guide(NamedTuple):
    model: int
    belief: Gaussian
    rates: Array  # of each coordinate's walk, beyond any declared, in the unknown's own units
    timed: bool  # if not, each update counts as a second

    @classmethod
    def of(cls, audit: Audit) -> "Guide":
        motion, rates = audit.motion, np.zeros(len(audit.view.point))
        for choice in motion.choices:
            if choice.flaw.cause == "drift":
                walk = audit.as_a_walk(choice, motion)
                rates[choice.flaw.index] = walk.weights.dot(walk.true_sizes)
        return cls(audit.view.model, audit.belief(motion), rates, audit.scene.timed)

    def after(self, model: Model, elapsed: float) -> Gaussian:
        """Its belief once so many seconds have passed."""
        belief = model.drift.diffuse(self.belief, elapsed)
        return belief.blurred(self.wander(model, elapsed)) if self.rates.any() else belief

    def wander(self, model: Model, elapsed: float) -> Array:
        """The sds in z of its own walks over that time; no more than the prior's."""
        slopes = [axis.slope(z) for axis, z in zip(model.space.axes, self.belief.mean, strict=True)]
        return np.asarray(np.fmin(self.rates / slopes * math.sqrt(elapsed if self.timed else 1), 1))

    def step(
        self, filter_: GaussianFilter, readings: Readings, elapsed: float, tick: int
    ) -> tuple["Guide", Step]:
        step = filter_.step(self.after(filter_.model, elapsed), readings, tick)
        belief = step.belief._replace(mean=filter_.model.space.inside(step.belief.mean))
        return self._replace(belief=belief), step
