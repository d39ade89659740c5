"""`engine = "rejection"`: one Gaussian from the first reading to the last. It cannot search."""

import numpy as np

from nextshot.algorithms.engines.base import Engine, Forecast, Sample, Setup
from nextshot.algorithms.engines.follower import Follower, Tracked
from nextshot.algorithms.numerics.arrays import State
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings

# A Gaussian fitted to a posterior that leans on a constraint leaves up to 16% of itself outside.
# Cutting that off again at every step would shrink it without any data.
_USUAL_LEAK = 0.2
_PRIOR_DRAWS = 20_000


class RejectionEngine(Engine):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._follower, self._tick = Follower(setup), 0
        space = self.model.space
        self._belief = Tracked(Gaussian.standard(space.dimension))
        if space.restricted:
            draws = space.draw(_PRIOR_DRAWS, setup.rng(0))
            self._belief = Tracked(Gaussian.fit(draws, np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS)))

    @property
    def gaussian(self) -> Gaussian:
        return self._belief.gaussian

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        self._belief, step = self._follower.advance(self._belief, readings, elapsed, self._tick)
        self.log_evidence += step.update.log_evidence
        self.effective_share = step.update.share
        self._tick += len(readings)
        if self.model.space.restricted:
            self._hold_inside()
        return step.forecast

    def sample(self) -> Sample:
        return self._follower.tracker.sample(self.gaussian)

    def state(self) -> State:
        return {**self._figures(), "belief": self._belief.state(), "tick": self._tick}

    def load(self, state: State) -> None:
        self._load_figures(state)
        self._belief, self._tick = Tracked.load(state["belief"]), state["tick"]

    def _hold_inside(self) -> None:
        nodes = self._follower.tracker.nodes(self._tick)
        points = self.gaussian.place(nodes.points)
        allowed = self.model.space.allows(points)
        inside = float(nodes.weights.dot(allowed))
        if inside < 1 - _USUAL_LEAK and allowed.sum() > 2 * len(points) + 2:
            self._belief = Tracked(Gaussian.fit(points, nodes.weights * allowed / inside))
