"""`engine = "rejection"`: one Gaussian from the first reading to the last. It cannot search."""

import numpy as np

from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.tracking import Mode, Modes, Tracker
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings

# A Gaussian fitted to a posterior that leans on a constraint leaves up to 16% of itself outside.
# Cutting that off again at every step would shrink it without any data.
_USUAL_LEAK = 0.2
_PRIOR_DRAWS = 20_000


class RejectionEngine(Engine):
    STATE = (*Engine.STATE, "_modes")

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        super().__init__(model, seed)
        self._tracker, prior = Tracker(model, self.rng), Gaussian.standard(model.space.dimension)
        if model.space.restricted:
            draws = model.space.draw(_PRIOR_DRAWS, self.rng())
            prior = Gaussian.fit(draws, np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS))
        self._modes: Modes
        self._hold(prior)

    @property
    def gaussian(self) -> Gaussian:
        return self._modes.leading

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        self._modes, step = self._tracker.advance(self._modes, readings, elapsed, self.rows)
        self.log_evidence += step.log_evidence
        self.effective_share, self.rows = step.share, self.rows + len(readings)
        if self.model.space.restricted:
            nodes = self._tracker.filter.nodes(self.rows)
            points = self.gaussian.place(nodes.points)
            allowed = self.model.space.allows(points)
            inside = float(nodes.weights.dot(allowed))
            if inside < 1 - _USUAL_LEAK and allowed.sum() > 2 * len(points) + 2:
                self._hold(Gaussian.fit(points, nodes.weights * allowed / inside))
        return step.forecast

    def sample(self, coarse: bool = False) -> Sample:
        return self._tracker.sample(self._modes)

    def _hold(self, belief: Gaussian) -> None:
        self._modes = Modes([Mode(belief)], np.ones(1), self.model.space.periodic)
