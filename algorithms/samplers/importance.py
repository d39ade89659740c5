"""Weighs the modes of a density p, by population Monte Carlo with a mixture as its proposal.

Each part q_k of the mixture answers for its share r_k(x) of the density at x, so its mass is

    Z_k = sum over nodes x of q_k of  weight(x) * p(x) r_k(x) / q_k(x),

and the evidence is the sum of those. The part is refitted to its weighted nodes, and if that moved
it, all is done again. Fixed nodes in place of random draws remove most of the sampling noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.numerics.arrays import Array, gentle_power, normalise
from nextshot.algorithms.numerics.gaussian import LOG_2PI, Gaussian, log_standard
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.periodic import PERIOD
from nextshot.algorithms.numerics.quadrature import Nodes

_HEAVIEST = 0.05  # a node with more of a mode's weight means that the mode lies elsewhere
_UNKNOWN = 20.0  # the distance that is then assumed, in nats
_ROUNDS = 3
_MATTERS = 1e-3  # the share of a mode that is worth another round


class Weighed(NamedTuple):
    mixture: Mixture  # with each mode's moments and share
    points: Array
    weights: Array
    log_evidence: float
    distance: float  # from the density to the mixture, as relative entropy in nats


class _Mode(NamedTuple):
    gaussian: Gaussian
    weights: Array
    log_mass: float
    distance: float
    moved: bool


def weigh(
    log_density: Callable[[Array], Array],
    proposal: Mixture,
    nodes: Nodes,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Weighed:
    for _ in range(_ROUNDS):
        placed = [part.place(nodes.points) for part in proposal.parts]
        modes = []
        for index, (part, points) in enumerate(zip(proposal.parts, placed, strict=True)):
            own = log_density(points)
            if len(placed) > 1:
                own += np.log(proposal.responsibilities(points)[index])
            for coordinate in proposal.periodic:
                own[np.abs(points[coordinate] - part.mean[coordinate]) > PERIOD / 2] = -np.inf
            modes.append(_weigh_one(part, nodes, np.fmax(own, -np.inf)))
        shares, log_evidence = normalise(np.array([mode.log_mass for mode in modes]))
        parts = [mode.gaussian for mode in modes]
        proposal = Mixture(parts, np.maximum(shares, 1e-300), proposal.periodic)
        if shares.dot([mode.moved for mode in modes]) < _MATTERS or not may_go_on():
            break
    weights = np.ravel(shares[:, None] * [mode.weights for mode in modes])
    distance = float(shares.dot([mode.distance for mode in modes]))
    return Weighed(proposal, np.hstack(placed), weights, log_evidence, distance)


def _weigh_one(part: Gaussian, nodes: Nodes, log_density: Array) -> _Mode:
    ratios = log_density - log_standard(nodes.points) + part.log_volume
    weights, log_mass = normalise(nodes.log_weights + ratios)
    if log_mass == -math.inf:
        return _Mode(part, weights, log_mass, _UNKNOWN, moved=False)
    if weights.max() > _HEAVIEST:  # too few nodes count to have a shape, so go part of the way
        power = gentle_power(ratios, nodes.log_weights, 1.0)
        inner = Gaussian.fit(nodes.points, normalise(nodes.log_weights + power * ratios)[0])
        return _Mode(part.nested(inner), weights, log_mass, _UNKNOWN, moved=True)
    inner = Gaussian.fit(nodes.points, weights)
    fitted = part.nested(inner)
    # Of all densities with these moments the Gaussian has the most entropy, by just that distance.
    entropy = log_mass - float(weights.dot(np.where(weights > 0, log_density, 0.0)))
    distance = abs(fitted.log_volume + len(part.mean) * (LOG_2PI + 1) / 2 - entropy)
    moved = bool(np.abs(inner.mean).max() > 0.5 or abs(inner.log_volume) > 0.3)
    return _Mode(fitted, weights, log_mass, distance, moved)
