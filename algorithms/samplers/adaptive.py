"""Adaptive multiple importance sampling, for a density p that is dear to evaluate.

Each round draws from a mixture of Gaussians. Half of it is fitted to the weighted draws so far. The
other half lies at outlying draws, each part with the curvature of p there, which is what lets
it follow a bent ridge into the tails. No draw is thrown away: with the proposals q_1 ... q_k of all
rounds, every draw x has the weight

    p(x) / mean(q_1(x), ..., q_k(x)).

A share of the first round is drawn from the prior, which keeps the weights bounded.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.numerics.arrays import Array, Sample, mean_and_sd, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.periodic import wrapped

_DRAWS = 192  # in a round
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 12
_LOCAL_PARTS = 12
_DEPTH = 4.0  # nats below a typical draw, down to which they may lie
_SETTLED = 1.03  # the factor by which an sd may have grown in the last rounds
_ENOUGH = 300  # effective draws
_FROM_PRIOR = 32
_COPIES = 8  # of each draw, when they are smoothed
_BANDWIDTH = 0.12  # of the local sd, which adds under 1% to it
_FLATTEST = 1e-6  # the least power that weights are raised to
_WIDER = 1.15  # than the Gaussians that were fitted, as tails are what a fit misses


class Proposal(NamedTuple):
    draw: Callable[[int, np.random.Generator], Array]
    log_density: Callable[[Array], Array]


def sample(
    log_density: Callable[[Array], Array],
    local_shapes: Callable[[Array], list[Gaussian]],
    prior: Proposal,
    start: Mixture | None,
    periodic: list[int],
    rng: np.random.Generator,
) -> tuple[Sample, float]:
    """Weighted draws, and the log of the density's integral.

    `local_shapes` gives a Gaussian at each point, with the density's curvature there.
    """
    proposals = [prior]
    counts = [_FROM_PRIOR if start else _DRAWS]
    points = prior.draw(counts[0], rng)
    densities = log_density(points)
    mixture = start
    sds: list[Array] = []  # after each round
    for done in range(1, _MOST_ROUNDS + 1):
        proposal = prior
        if mixture:
            wide = mixture._replace(parts=[part.widened(_WIDER) for part in mixture.parts])
            proposal = Proposal(wide.draw, wide.log_density)
        drawn = proposal.draw(_DRAWS, rng)
        proposals.append(proposal)
        counts.append(_DRAWS)
        points = np.hstack([points, drawn])
        densities = np.concatenate([densities, log_density(drawn)])

        offered = [
            math.log(n) + x.log_density(points) for x, n in zip(proposals, counts, strict=True)
        ]
        log_weights = np.fmax(densities - np.logaddexp.reduce(offered), -np.inf)
        weights, log_integral = normalise(log_weights)
        near = wrapped(points, points[:, weights.argmax()], periodic)
        sds.append(mean_and_sd(near, weights)[1])
        # Error bars that still grow mean that the draws are working their way along a ridge.
        has_settled = done >= _FEWEST_ROUNDS and (sds[-1] < _SETTLED * sds[-_FEWEST_ROUNDS]).all()
        if done == _MOST_ROUNDS or (has_settled and weights.dot(weights) < 1 / _ENOUGH):
            break
        fitted = _refitted(near, log_weights, periodic)
        local = local_shapes(_outposts(near, densities, sds[-1]))
        shares = np.concatenate([fitted.shares, np.ones(len(local)) / max(len(local), 1)])
        mixture = Mixture([*fitted.parts, *local], shares / shares.sum(), periodic)
    return Sample(points, weights), log_integral


def smoothed(draws: Sample, rng: np.random.Generator) -> Sample:
    """With each draw spread a little, or a heavy one would look like a mode of its own."""
    mixture = Mixture.fit(*draws, [])
    points = np.tile(draws.points, _COPIES)
    owners = np.tile(mixture.responsibilities(draws.points).argmax(axis=0), _COPIES)
    for index, part in enumerate(mixture.parts):
        own = owners == index
        points[:, own] += _BANDWIDTH * part.factor @ rng.standard_normal((len(points), own.sum()))
    return Sample(points, np.tile(draws.weights, _COPIES) / _COPIES)


def _refitted(points: Array, log_weights: Array, periodic: list[int]) -> Mixture:
    """To flattened weights if only a few count, as those would give far too narrow a fit."""
    fewest = 8 * (len(points) + 2)
    power = 1.0
    weights = normalise(log_weights)[0]
    while weights.dot(weights) > 1 / fewest and power > _FLATTEST:
        power *= 0.7
        weights = normalise(power * log_weights)[0]
    return Mixture.fit(points, weights, periodic)


def _outposts(points: Array, densities: Array, sds: Array) -> Array:
    """Draws of high density, each as far as can be from those before it."""
    high = densities >= densities.max() - len(points) / 2 - _DEPTH
    points = points[:, high]
    scaled = points / (sds[:, None] + 1e-300)
    chosen = [int(densities[high].argmax())]
    distances = np.full(points.shape[1], np.inf)
    while len(chosen) < min(_LOCAL_PARTS, points.shape[1]):
        distances = np.minimum(distances, np.square(scaled - scaled[:, chosen[-1:]]).sum(axis=0))
        chosen.append(int(distances.argmax()))
    return points[:, chosen]
