"""The config as written, as a linear problem: its priors, its drifts and its noise."""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.audit.bins import Viewpoint
from nextshot.algorithms.audit.flaws import Scene
from nextshot.algorithms.audit.problem import WALK, Additions, Problem
from nextshot.algorithms.numerics.arrays import Array

_LEEWAY = np.array([0.01, 0.05, 0.12, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85, 1.0, 1.15, 1.35])


class Written(NamedTuple):
    """A declared rate is a rough guess, and no flaw should win by making up for that. So flaws are
    weighed at the rates that fit best, while posteriors keep at least the declared ones."""

    fitted: Problem
    cautious: Problem
    times: Array  # each declared rate, in the cautious one

    @classmethod
    def of(cls, scene: Scene, view: Viewpoint, old_bins: int) -> "Written":
        centre, least = _centre(scene, view), _least_noise(view) / view.dispersion

        def problem(times: Array) -> Problem:
            return Problem(scene.bins, centre, _declared(scene, times, old_bins), least)

        times = np.ones(len(centre))
        for index in scene.model.drift.drifting if scene.timed else ():
            trials = np.tile(times, (len(_LEEWAY), 1))
            trials[:, index] = _LEEWAY
            times = trials[problem(trials).fit(Additions()).log_evidences.argmax()]
        cautious = np.maximum(times, 1.0)
        return cls(problem(times[None]), problem(cautious[None]), cautious)


def _centre(scene: Scene, view: Viewpoint) -> Array:
    """Of the prior. One that only says where an unknown starts is put where it was first seen."""
    model, centre = scene.model, scene.bins.points[0] - view.point
    for index in set(model.formula_coordinates) & set(model.drift.steady):
        if index < len(model.space.names) and model.space.axes[index].standard_normal:
            centre[index] = -view.point[index]
    return np.asarray(centre)


def _declared(scene: Scene, times: Array, old_bins: int) -> Additions:
    """With the rates multiplied by `times`, (versions, coordinates). Old jumps count as given."""
    chains = {}
    for index in scene.model.formula_coordinates:
        steps = np.zeros((len(times), len(scene.times)))
        if scene.timed and (rate := scene.declared_rate(index)):
            steps += np.outer(np.square(rate * times[:, index]), scene.walk(index))
        steps[:, :old_bins] += scene.bins.leaps[:old_bins, index]
        if steps.any():
            chains[index, WALK] = 1.0, steps
    return Additions(chains)


def _least_noise(view: Viewpoint) -> float:
    """The variance that a flaw must leave, over that at the viewpoint. Only a learnt one falls."""
    model = view.columns.model
    if model.sigma_index is None:
        return 1.0
    axis = model.space.axes[model.sigma_index]
    share = axis.value(-4.0) / axis.value(view.point[model.sigma_index])
    return float(np.clip(share, 1e-3, 1.0) ** 2)
