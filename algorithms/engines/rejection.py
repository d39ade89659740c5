"""`engine = "rejection"`: one Gaussian from the first reading to the last. It cannot search."""

import numpy as np

from nextshot.algorithms.arrays import State
from nextshot.algorithms.engines.base import Engine, Forecast, Sample, Setup
from nextshot.algorithms.engines.tracker import Tracker
from nextshot.algorithms.gaussian import Gaussian
from nextshot.algorithms.readings import Readings

# A Gaussian fitted to a posterior that leans on a constraint leaves up to 16% of itself outside.
# Cutting that off again at every step would shrink it without any data.
_USUAL_LEAK = 0.2


class RejectionEngine(Engine):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._tracker = Tracker(setup)
        self._tick = 0
        space = self.model.space
        self._belief = Gaussian.standard(space.dimension)
        if space.restricted:
            draws = space.draw(20_000, setup.rng(0))
            self._belief = Gaussian.fit(draws, np.full(draws.shape[1], 1 / draws.shape[1]))

    @property
    def gaussian(self) -> Gaussian:
        return self._belief

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        diffused = self.setup.drift.diffuse(self._belief, elapsed)
        step = self._tracker.step(diffused, readings, self._tick)
        self._belief, log_evidence, self.effective_share = step.update
        self.log_evidence += log_evidence
        self._tick += len(readings)
        if self.model.space.restricted:
            self._hold_inside()
        return step.forecast

    def sample(self) -> Sample:
        return self._tracker.sample(self._belief)

    def state(self) -> State:
        return {**self._figures(), "belief": list(self._belief), "tick": self._tick}

    def load(self, state: State) -> None:
        self._load_figures(state)
        self._belief, self._tick = Gaussian(*state["belief"]), state["tick"]

    def _hold_inside(self) -> None:
        nodes = self._tracker.nodes(self._tick)
        points = self._belief.place(nodes.points)
        allowed = self.model.space.allows(points)
        inside = float(nodes.weights.dot(allowed))
        if inside < 1 - _USUAL_LEAK and allowed.sum() > 2 * len(points) + 2:
            self._belief = Gaussian.fit(points, nodes.weights * allowed / inside)
