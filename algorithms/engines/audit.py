"""Whether one Gaussian can stand for a posterior, and the best one if so."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.engines.memory import Memory
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import normalise
from nextshot.algorithms.numerics.gaussian import LOG_2PI, Gaussian, log_standard
from nextshot.algorithms.numerics.quadrature import Nodes, normal_nodes, usual_count
from nextshot.algorithms.samplers.smc import Cloud

_LEAK = 0.005  # the share of a Gaussian that may lie outside the constraints
_HEAVIEST = 0.05  # a node with more of the weight means that the posterior lies elsewhere


class Audit(NamedTuple):
    belief: Gaussian  # with the posterior's moments
    log_evidence: float
    distance: float  # from the posterior to `belief`, as relative entropy; inf if unknown


def weigh(memory: Memory, belief: Gaussian, nodes: Nodes) -> Cloud:
    """The belief's nodes, weighted to be the memory's posterior."""
    points = belief.place(nodes.points)
    density = memory.log_density(points)
    offered = log_standard(nodes.points) - belief.log_volume
    weights, log_evidence = normalise(nodes.log_weights + density - offered)
    return Cloud(points, weights, density, log_evidence)


def is_lopsided(cloud: Cloud) -> bool:
    return bool(cloud.weights.max() > _HEAVIEST)


def audit(memory: Memory, belief: Gaussian) -> Audit:
    """By importance sampling, which is done again if the first guess was well off."""
    dimension = len(belief.mean)
    nodes = normal_nodes(dimension, max(256, min(128 * dimension, 1024), 64 * dimension), 2.5)
    for _ in range(2):
        cloud = weigh(memory, belief, nodes)
        inner = Gaussian.fit(nodes.points, cloud.weights)
        belief = belief.nested(inner)
        if np.abs(inner.mean).max() < 0.5 and abs(inner.log_volume) < 0.3:
            break
    mean_density = float(cloud.weights.dot(np.where(cloud.weights > 0, cloud.density, 0.0)))
    entropy = cloud.log_evidence - mean_density
    distance = abs(belief.log_volume + dimension * (LOG_2PI + 1) / 2 - entropy)
    usable = distance < math.inf and not is_lopsided(cloud) and not leaks(memory.model, belief)
    return Audit(
        belief, memory.log_base_evidence + cloud.log_evidence, distance if usable else math.inf
    )


def leaks(model: Model, belief: Gaussian) -> bool:
    """Whether the Gaussian reaches past a constraint or a limit."""
    if not model.space.restricted:
        return False
    nodes = normal_nodes(len(belief.mean), usual_count(len(belief.mean)), 1.4)
    return float(nodes.weights.dot(model.space.allows(belief.place(nodes.points)))) < 1 - _LEAK


def hides_features(model: Model, belief: Gaussian, wide: NDArray[np.bool_]) -> bool:
    """Whether the formula is far from linear, at any settings, in the coordinates marked `wide`.

    A prior is Gaussian too, but a line that could be anywhere has still to be searched for.
    """
    if not wide.any():
        return False
    nodes = normal_nodes(len(wide), 64 + 16 * len(wide))
    points = np.where(wide[:, None], belief.place(nodes.points), belief.mean[:, None])
    scope = model.probe_settings | model.space.values(points)
    for mean in model.respond(scope, (model.prior_predictions.shape[1], nodes.weights.size)):
        deviation = mean - mean.dot(nodes.weights)[:, None]
        spread = np.square(deviation).dot(nodes.weights).sum()
        linear = np.square((deviation * nodes.weights).dot(nodes.points.T)).sum()
        if not linear >= 0.7 * spread and not (mean == mean[:, :1]).all():
            return True
    return False


def share_outside(model: Model, belief: Gaussian, cloud: Cloud) -> float:
    """The cloud's weight where the Gaussian has next to none."""
    white = belief.whiten(model.space.wrapped(cloud.particles, belief.mean))
    return float(cloud.weights.dot(np.square(white).sum(axis=0) > 30 + 2 * len(white)))
