"""The engine for a slow function of plain numbers, which spends calls where others spend particles.

One call gives the predictions for all readings at one point of the unknowns. So readings are not
taken in one by one. Whenever their number has grown by a share, the modes of the posterior are
climbed to again, and each is held as the Gaussian with its curvature (Laplace's approximation).
Less often, climbs also set out from the prior, in search of other modes. The calls thus grow with
the logarithm of the number of readings.

That is good enough to design with. An estimate does more, on a copy: it searches until nothing new
turns up, and weighs the modes against the true posterior at some hundred points. If they prove not
to be Gaussian, it goes on by adaptive importance sampling.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.base import Engine, Posterior
from nextshot.algorithms.engines.solver import Solver
from nextshot.algorithms.engines.terrain import Terrain
from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, Sample, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.quadrature import normal_nodes, summary_nodes
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers import adaptive, importance

_FOR_DESIGNS, _SOLVING, _WEIGHING, _UPKEEP = range(4)  # separate random streams
_SPARE_ROWS = 2  # beyond one for each unknown, before the first climb
_CLIMB_GROWTH = 1.25  # the factor by which the rows grow between climbs
_SEARCH_GROWTH = 3.0  # and between searches
_FOLLOWED_MODES = 4  # that are climbed to again, and weighed
_SEARCH_CALLS = 1000  # for each unknown; half of them spent, an estimate starts no further search
_NODES_PER_UNKNOWN = 32  # at which a mode is weighed, but no fewer than for four unknowns
_NODE_SPREAD = 2.0  # see `normal_nodes`
_GAUSSIAN_ENOUGH = 0.02  # nats of relative entropy
_ENOUGH_EFFECTIVE = 200  # draws; fewer after all rounds are a sign of tails that were missed
_FEWEST_EFFECTIVE = 30  # that have a shape at all
_DESIGN_DRAWS = 32
_TYPICAL_DRAWS = 4
_PRIOR_DRAWS = 2048  # which cost no calls


class _CallWindow(Window):
    """Its budget is in calls, and not in seconds."""

    def cost(self, draws: int, rows: int) -> float:
        return draws

    def cost_of_slopes(self, draws: int, rows: int) -> float:
        return draws * (1 + self.space.dimension)


class LaplaceEngine(Engine):
    STATE = (*Engine.STATE, "window", "_modes", "_climbed_at", "_searched_at", "_quiet")

    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        super().__init__(model, seed)
        if model.drift or model.stream.engine != "auto":
            wanted = "a drift" if model.drift else f'engine = "{model.stream.engine}"'
            raise ConfigError(
                f"function: it takes only plain numbers, and {wanted} would call it hundreds of "
                "times for each reading; make it work on numpy arrays of its parameters"
            )
        self.window = _CallWindow(model)
        self._modes: Mixture | None = None  # None until the first climb
        self._climbed_at = 0
        self._searched_at = 0
        self._quiet = 0  # searches in a row that have found nothing new
        self._posterior: Posterior | None = None  # until the next change

    @property
    def gaussian(self) -> Gaussian | None:
        if self._modes and self._modes.shares[0] > 1 - tuning.STRAY_SHARE:
            return self._modes.parts[0]
        return None

    @property
    def is_behind(self) -> bool:
        """Always, as it makes no forecast of each reading."""
        return True

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        window = self.window
        self._posterior = None
        # Rivals are compared after each reading. And if the function refuses a setting beyond the
        # range that it was tried on, it must do so now, so that the right reading is blamed.
        if len(self.model.stream.models) > 1 or self._leaves_the_range(readings):
            fits = window.log_likelihood(self._draws(_TYPICAL_DRAWS), readings)
            self.log_evidence += normalise(fits)[1] - math.log(_TYPICAL_DRAWS)
        window.rows.extend(readings.rows)
        self.rows += len(readings)
        if self.rows >= max(_CLIMB_GROWTH * self._climbed_at, window.space.dimension + _SPARE_ROWS):
            is_due = self.rows >= _SEARCH_GROWTH * self._searched_at or not self._modes
            self._climb(searches=int(is_due))
        if window.untidy:
            was_full = window.full
            if not window.merge(self._draws(_TYPICAL_DRAWS)) and was_full:
                window.thin(self._draws(window.test_points), self.rng(_UPKEEP))
        return Forecast(math.nan, math.inf, None)

    def doubt(self, dispersion: float | None = None) -> None:
        self._posterior = None
        self._quiet = 0
        if dispersion and len(self.window):
            self.window.relax(dispersion)

    def sample(self, coarse: bool = False) -> Sample:
        if self._modes and not coarse:
            return self._placed(self._modes)
        count = _DESIGN_DRAWS if coarse else _PRIOR_DRAWS
        return Sample(self._draws(count), np.full(count, 1 / count))

    def posterior(self, quick: bool = False) -> Posterior:
        if quick or not self.rows:
            sample = self.sample()
            labels = self._modes and _labels(self._modes, sample)
            return Posterior(sample, self.log_evidence, labels, bool(self.gaussian), not self.rows)
        if not self._posterior:
            engine = copy.copy(self)  # so that asking changes nothing
            engine.window = copy.copy(self.window)
            engine.window.budget = copy.copy(self.window.budget)
            self._posterior = engine._solved()
        return self._posterior

    def _climb(self, searches: int) -> None:
        """To the nearest modes; and searches for others until so many in a row find none."""
        window = self.window
        solver = Solver(window, None, self._modes, self.rng(_SOLVING, searches))
        seeds = self._draws(1)
        if self._modes:
            seeds = np.transpose([part.mean for part in self._modes.parts[:_FOLLOWED_MODES]])
        with window.budget.apart(_SEARCH_CALLS * window.space.dimension):
            quiet = solver.search(seeds, searches, thorough=True)
        self._climbed_at = self.rows
        if searches:
            self._searched_at = self.rows
            self._quiet = quiet if solver.news else self._quiet + quiet
        if solver.modes:
            self._modes = solver.modes
            self.log_evidence = window.log_base_evidence + solver.log_evidence

    def _solved(self) -> Posterior:
        window = self.window
        self._climb(searches=max(tuning.PATIENCE - self._quiet, 1))
        is_searched = self._quiet >= tuning.PATIENCE
        if found := self._as_gaussians():
            sample = self._placed(found.mixture)
            is_one = bool(found.mixture.shares.max() > 1 - tuning.STRAY_SHARE)
            log_evidence = window.log_base_evidence + found.log_evidence
            return Posterior(
                sample, log_evidence, _labels(found.mixture, sample), is_one, is_searched
            )

        prior = adaptive.Proposal(window.draw, window.log_base)
        periodic = window.space.periodic
        sample, log_evidence = adaptive.sample(
            window.log_density,
            self._local_shapes,
            prior,
            self._modes,
            periodic,
            self.rng(_WEIGHING),
        )
        effective = 1 / sample.weights.dot(sample.weights)
        is_enough = effective > _ENOUGH_EFFECTIVE
        if effective > _FEWEST_EFFECTIVE:
            sample = Sample(window.space.gathered(*sample), sample.weights)
            sample = window.space.confined(*adaptive.smoothed(sample, self.rng(_UPKEEP)))
        elif self._modes:  # A few lucky draws alone would understate the error bars.
            sample = _pooled(sample, self._placed(self._modes))
        log_evidence += window.log_base_evidence
        return Posterior(sample, log_evidence, None, False, bool(is_searched and is_enough))

    def _as_gaussians(self) -> importance.Weighed | None:
        """The modes with the posterior's own moments, if they are few and nearly Gaussian."""
        modes = self._modes
        if not modes or modes.shares[_FOLLOWED_MODES:].sum() > tuning.STRAY_SHARE:
            return None
        count = int(np.sum(modes.shares[:_FOLLOWED_MODES] > tuning.STRAY_SHARE / 10))
        modes = Mixture(modes.parts[:count], modes.shares[:count], modes.periodic).separated()
        dimension = self.model.space.dimension
        nodes = normal_nodes(dimension, _NODES_PER_UNKNOWN * max(dimension, 4), _NODE_SPREAD)
        found = importance.weigh(self.window.log_density, modes, nodes, lambda: False)
        return found if found.distance < _GAUSSIAN_ENOUGH else None

    def _local_shapes(self, points: Array) -> list[Gaussian]:
        shapes = Terrain(self.window, self.window.rows.table, rough=False)(points.T)
        return shapes.take(np.isfinite(shapes.heights)).laplace()[0]

    def _placed(self, modes: Mixture) -> Sample:
        nodes = summary_nodes(self.model.space.dimension)
        parts = modes.parts[: tuning.MOST_MODES]
        weights = np.outer(modes.shares[: len(parts)], nodes.weights).ravel()
        points = np.hstack([part.place(nodes.points) for part in parts])
        return self.model.space.confined(points, weights / weights.sum())

    def _draws(self, count: int) -> Array:
        rng = self.rng(_FOR_DESIGNS)
        return self._modes.draw(count, rng) if self._modes else self.window.draw(count, rng)

    def _leaves_the_range(self, readings: Readings) -> bool:
        pairs = zip(self.model.stream.settings.values(), readings.settings, strict=True)
        return any(np.min(x) < each.bounds[0] or np.max(x) > each.bounds[1] for each, x in pairs)


def _labels(modes: Mixture, placed: Sample) -> NDArray[np.intp]:
    """The mode of each point."""
    count = min(len(modes.parts), tuning.MOST_MODES)
    return np.arange(placed.weights.size) * count // placed.weights.size


def _pooled(first: Sample, second: Sample) -> Sample:
    weights = np.concatenate([first.weights, second.weights]) / 2
    return Sample(np.hstack([first.points, second.points]), weights)
