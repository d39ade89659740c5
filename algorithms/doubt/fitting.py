"""One hypothesis, fitted to the readings, and the hypotheses that differ from it by one departure.

The linear problem holds only near the point where it was made. So the point is moved to the
hypothesis's own estimate, and the problem is made again, until it stays put (Gauss and Newton's
method). Each time, the readings are also judged again: one is junk only if this hypothesis cannot
explain it. A quoted value is thus one that the formula itself, and not just its tangent, allows.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import tuning
from nextshot.algorithms.doubt import motion, shapes
from nextshot.algorithms.doubt.departures import (
    ALONG_A_SETTING,
    CHANGES,
    NOISES,
    Dark,
    Departure,
    ExcessNoise,
    SlowNoise,
    Step,
    Walk,
    has,
    identity,
)
from nextshot.algorithms.doubt.history import UPDATE, History
from nextshot.algorithms.doubt.hypotheses import Candidates, Hypothesis, as_it_is, hypotheses_of
from nextshot.algorithms.doubt.linearisation import Expansion, Linearisation
from nextshot.algorithms.doubt.regression import Projection, Regression, Rows, Spectrum
from nextshot.algorithms.numerics.arrays import Array

_CLIMBING_STEPS = 5
_ARRIVED = 1.0  # the squared distance to the estimate, in its sds, at which a climb ends
_MEDIAN_ERROR = 0.6745  # of a standard normal's absolute value


class Fit:
    """The linear problem at one expansion, solved for one set of departures."""

    departures: list[Departure]
    regression: Regression
    hypothesis: Hypothesis

    def __init__(
        self, history: History, expansion: Expansion, departures: Sequence[Departure]
    ) -> None:
        self.problem = problem = Linearisation(history, expansion, departures)
        self._rows = Rows(problem.slopes, problem.residuals, problem.counted, problem.nodes)
        self._terms: dict[object, Array] = {}
        self.shortfall = 0.0  # nats that the solution promises, but that a climb did not reach
        self._use([each for each in departures if self._applies(each)])

    @cached_property
    def bases(self) -> dict[int, shapes.Basis]:
        return shapes.bases(self.problem)

    def solve(self, departures: Sequence[Departure], sizes: Array | None = None) -> Regression:
        """For other departures. Given `sizes`, the last is a chain that takes each in turn.

        The coefficients are those of the shapes, then of the steps, and then θ.
        """
        along = [each for each in departures if isinstance(each, ALONG_A_SETTING)]
        steps = [each for each in departures if isinstance(each, Step)]
        terms = [each.size * self._term(each) for each in along]
        terms += [each.size * self._term(each) for each in steps]
        return Regression(self._rows, terms, motion.chains(self.problem, departures, sizes))

    @property
    def steps(self) -> list[Step]:
        return [each for each in self.departures if isinstance(each, Step)]

    @property
    def step_sizes(self) -> Array:
        """By how much each of `steps` raised its scaled unknown."""
        end = len(self.regression.coefficients) - self.problem.dimension
        coefficients = self.regression.coefficients[end - len(self.steps) : end]
        return coefficients * [each.size for each in self.steps]

    @cached_property
    def target(self) -> tuple[Expansion, float]:
        """Where this solution would move the expansion, and how far that is, in sds squared.

        That distance is over the steady unknowns and the size of each step.
        """
        problem = self.problem
        space = problem.model.space
        expansion = problem.expansion
        estimate = self.hypothesis.means[0]
        scaled = space.scaled(expansion.points)
        steps = self.steps
        walking = motion.walking(problem.model, self.departures)
        first = len(self.regression.coefficients) - problem.dimension - len(steps)

        # An unknown that drifts stays on its track. The others go where the solution puts them.
        moved = estimate[:, None] + np.zeros((1, len(problem.history) if steps else 1))
        still = [index for index in problem.model.formula_coordinates if index not in walking]
        indices = [first + len(steps) + index for index in still]
        displacements = list(estimate[still] - problem.origin[still])
        updates = problem.history.notes[:, UPDATE]
        for position, step in enumerate(steps, first):
            size = step.size * self.regression.coefficients[position]
            moved[step.coordinate] -= size * (updates < step.update)
            if step.coordinate in still:
                path = np.broadcast_to(scaled[step.coordinate], updates.shape)
                row = min(max(problem.history.first_row_of(step.update), 1), len(path) - 1)
                indices.append(position)
                displacements.append((size - path[row] + path[row - 1]) / step.size)
        root = self.regression.root[indices]
        distance = 0.0
        if displacements:
            distance = np.square(np.linalg.lstsq(root, np.array(displacements))[0]).sum()

        on_track = np.isin(range(problem.dimension), [*walking, *problem.model.drift.drifting])
        points = space.from_scaled(moved)
        sds = np.zeros((problem.dimension, 1))
        if on_track.any():
            points = np.where(on_track[:, None], expansion.points, points)
            sds = expansion.sds * on_track[:, None] + np.zeros(points.shape)
        scale = self.hypothesis.scale
        if (index := problem.model.sigma_index) is not None and not on_track[index]:
            sigmas = space.axes[index].value(
                np.array([expansion.present[index], points[index, -1]])
            )
            scale *= sigmas[0] / sigmas[1]
        counted = judged(problem, self.regression.leftovers(), self.hypothesis.scale)
        return Expansion(points, sds, scale, counted), float(distance)

    def variations(self) -> list[Hypothesis]:
        """Its own departures at every size, and each left out. It keeps the likeliest sizes."""
        problem = self.problem
        found = []
        own = self.hypothesis
        changes = sorted(self.steps, key=lambda each: each.update)
        # A walk comes last, so that the hypothesis holds the posterior of its rate.
        for departure in sorted(self.departures, key=lambda each: isinstance(each, Walk)):
            if isinstance(departure, (Dark, *NOISES)) or departure in changes[:-2]:
                continue
            others = [each for each in self.departures if each is not departure]
            without = self.solve(others)
            found.append(as_it_is(problem, others, without.solutions))
            tried = hypotheses_of(
                problem, others, [self._sized(others, without, departure, 3)], -math.inf
            )
            for each in tried:
                if identity(each.departures) == identity(self.departures):
                    own = each
                    self.departures = [*others, each.departures[-1]]
        self._use(self.departures)
        self.hypothesis = own
        quiet = [each for each in self.departures if not isinstance(each, ExcessNoise)]
        other = quiet if has(self.departures, ExcessNoise) else [ExcessNoise(), *quiet]
        return [*found, as_it_is(problem, other, self.regression.solutions)]

    def additions(self, may_move: bool) -> list[Hypothesis]:
        """With one more departure that is smooth. Changes at one time come from `changes`."""
        problem = self.problem
        smooth = [x for x in self.departures if not isinstance(x, (*CHANGES, *NOISES))]
        if len(smooth) >= tuning.MOST_DEPARTURES or not problem.shares.any():
            return []
        tried: list[Candidates] = []
        for basis in self.bases.values():
            log_odds = shapes.log_odds_along_each(problem)
            tried += basis.candidates(self.regression, tuning.SHAPE_LENGTHS, log_odds)
        in_time: list[Departure] = []
        if len(problem.nodes) > 2 and not has(self.departures, SlowNoise):
            in_time += map(SlowNoise, tuning.SLOW_NOISE_MEMORIES)
        if may_move:
            walks = {each.coordinate for each in self.departures if isinstance(each, Walk)}
            in_time += (Walk(x) for x in motion.may_walk(problem.model) if x not in walks)
        tried += (self._sized(self.departures, self.regression, each, 1) for each in in_time)
        found = hypotheses_of(problem, self.departures, tried, self.hypothesis.log_weight)
        return [each for each in found if len(identity(each.departures)) == len(each.departures)]

    def _use(self, departures: list[Departure]) -> None:
        self.departures = departures
        self.regression = self.solve(departures)
        self.hypothesis = as_it_is(self.problem, departures, self.regression.solutions)

    def _applies(self, departure: Departure) -> bool:
        """A shape needs enough places along its setting, and a motion needs earlier readings."""
        if isinstance(departure, ALONG_A_SETTING):
            return departure.setting in self.bases
        if isinstance(departure, Step):
            return bool(departure.update > self.problem.history.notes[0, UPDATE])
        return len(self.problem.nodes) > 1 or not isinstance(departure, Walk | SlowNoise)

    def _term(self, departure: Departure) -> Array:
        """The columns of a shape or a step of size 1."""
        key = identity([departure])
        if key not in self._terms:
            if isinstance(departure, Step):
                self._terms[key] = motion.step_column(self.problem, departure)[:, None]
            else:
                assert isinstance(departure, ALONG_A_SETTING)
                self._terms[key] = self.bases[departure.setting].columns(departure)
        return self._terms[key]

    def _sized(
        self, others: list[Departure], base: Regression, departure: Departure, fineness: int
    ) -> Candidates:
        """One departure at every size, on top of the others, whose regression is `base`."""
        if isinstance(departure, ALONG_A_SETTING):
            return self.bases[departure.setting].resized(base, departure)
        assert isinstance(departure, Walk | SlowNoise | Step)
        count = tuning.SIZES_TRIED // (2 if isinstance(departure, SlowNoise) else 1) * fineness
        sizes, log_odds = motion.sizes_of(self.problem, departure, count * 2 // 3)
        if isinstance(departure, Step):
            projection = Projection(*(each[None] for each in base.project(self._term(departure))))
            solutions = Spectrum(projection).solutions(base.solutions, sizes[None])
        else:
            solutions = self.solve([*others, departure], sizes).solutions
        return Candidates([departure], sizes[None], log_odds, solutions)


def climb(history: History, start: Expansion, departures: Sequence[Departure]) -> Fit:
    """The hypothesis with these departures, linearised at its own estimate."""
    fit = Fit(history, start, departures)
    reach = 1.0
    for _ in range(_CLIMBING_STEPS):
        here = fit.problem.expansion
        target, distance = fit.target
        same_noise = abs(np.log(fit.hypothesis.scale / here.scale)) < 0.1
        if distance < _ARRIVED and same_noise and (target.counted == here.counted).all():
            break
        if reach < 1:
            target = target._replace(points=here.points + reach * (target.points - here.points))
        moved = Fit(history, target, fit.departures)
        gain = moved.hypothesis.log_weight - fit.hypothesis.log_weight
        if gain + (distance - moved.target[1]) / 2 > -_ARRIVED or distance < _ARRIVED:
            fit = moved
        else:
            reach /= 3
    fit.shortfall = max(fit.target[1] - _ARRIVED, 0.0) / 2
    return fit


def judged(problem: Linearisation, leftovers: Array, scale: float) -> NDArray[np.bool_]:
    """Which readings count, given what a fit with noise of that scale leaves of all rows.

    A poor fit must not set most readings aside, so the scale is at least that of the median one.
    """
    leftovers = leftovers[problem.dimension :]
    possible = problem.model.could_explain(problem.readings)
    typical = np.median(np.abs(leftovers[possible])) if possible.any() else 0.0
    robust = float(typical) / _MEDIAN_ERROR * problem.expansion.scale
    return problem.explains(leftovers, max(scale, robust))
