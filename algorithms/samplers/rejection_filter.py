"""The rejection filter (Wiebe, Granade, Kapoor and Svore): a Gaussian, refitted to each reading.

The accept/reject form draws from the belief, keeps each draw with probability min(L/κ, 1), and
refits to those kept. The weighted form keeps every draw with the weight L instead, and takes its
draws from `nodes`, which removes nearly all the sampling noise. Both work in the belief's whitened
coordinates and through running sums, so memory does not depend on the number of draws.

A reading so sharp that few draws count is tempered: approached in steps, with a refit after each.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nextshot.algorithms.numerics.arrays import Array, gentle_power
from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky, log_standard
from nextshot.algorithms.numerics.quadrature import Nodes

LogDensity = Callable[[Array], Array]  # of each column of its argument

BATCH = 4096
_MOST_STEPS = 200


class Update(NamedTuple):
    belief: Gaussian
    log_evidence: float
    share: float  # of the draws that were accepted, or effective


def moments(points: Array, weights: Array) -> Array:
    """The weighted sums of 1, the points and their products, as one matrix.

    It is all that a batch of draws leaves behind. Batches merge by adding, in any order.
    """
    padded = np.vstack([np.ones(weights.size), points])
    return np.asarray((padded * weights).dot(padded.T))


def refit(belief: Gaussian, sums: Array) -> Gaussian:
    """The Gaussian with these `moments`, which are in the belief's whitened coordinates."""
    if len(sums) == 2:  # plain floats are several times quicker
        (total, first), (_, second) = sums.tolist()
        shift, sd = first / total, belief.factor.item()
        narrowed = math.sqrt(max(second / total - shift * shift, 1e-14))
        return Gaussian(belief.mean + sd * shift, belief.factor * narrowed)
    # Below its first row, the factor of the moments is the mean and the covariance's own factor.
    both = belief.factor.dot(cholesky(sums / sums[0, 0])[1:])
    return Gaussian(belief.mean + both[:, 0], both[:, 1:].copy())


def accept_reject(
    belief: Gaussian,
    log_likelihood: LogDensity,
    rng: np.random.Generator,
    *,
    draws: int,
    kappa: float = 1.0,
    recovery: float = 0.1,
) -> Update:
    """κ is `kappa` times the highest likelihood in a trial batch, so it carries no units.

    If too few draws are accepted to have a covariance, the old one grows by 1 + `recovery`.
    """
    dimension, left, log_evidence, rate = len(belief.mean), 1.0, 0.0, 1.0
    for steps_left in reversed(range(_MOST_STEPS)):
        trial = log_likelihood(belief.place(rng.standard_normal((dimension, min(draws, BATCH)))))
        power = gentle_power(trial, np.zeros(trial.size), left) if steps_left else left
        log_kappa = power * float(trial.max()) + math.log(kappa)
        sums = np.zeros((dimension + 1, dimension + 1))
        for white in _batches(dimension, draws, rng):
            log_chance = power * log_likelihood(belief.place(white)) - log_kappa
            sums += moments(
                white, np.where(np.log(rng.random(log_chance.size)) < log_chance, 1.0, 0.0)
            )
        kept = float(sums[0, 0])
        log_evidence += log_kappa + math.log((kept + 0.5) / (draws + 1))
        rate = min(rate, kept / draws)
        if kept < 2 * dimension + 2:
            return Update(belief.widened(math.sqrt(1 + recovery)), log_evidence, rate)
        unbiased = math.sqrt(kept / (kept - 1))
        belief, left = refit(belief, sums).widened(unbiased), left - power
        if left <= 0:
            break
    return Update(belief, log_evidence, rate)


def reweight(belief: Gaussian, nodes: Nodes, log_likelihoods: Array) -> Update:
    """The weighted form in one step, given the log likelihood at each of the belief's nodes."""
    top = float(log_likelihoods[log_likelihoods.argmax()])  # quicker than max, for so few
    likelihoods = np.exp(log_likelihoods - top)
    weights = likelihoods * nodes.weights
    sums = (nodes.padded * weights).dot(nodes.padded.T)
    total = sums.item(0)
    if not total > 0:
        return Update(belief, -math.inf, 0.0)
    share = total * total / float(weights.dot(likelihoods))
    return Update(refit(belief, sums), top + math.log(total), share)


def reweight_many(
    belief: Gaussian, log_likelihood: LogDensity, rng: np.random.Generator, nodes: Nodes, draws: int
) -> Update:
    """The weighted form over more draws than one set of nodes, each batch a new rotation of it."""
    dimension, batches = len(belief.mean), math.ceil(draws / nodes.weights.size)
    first = log_likelihood(belief.place(nodes.points))
    top, sums = float(first.max()), np.zeros((dimension + 1, dimension + 1))
    for _ in range(batches):
        white = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0].dot(nodes.points)
        sums += moments(white, np.exp(log_likelihood(belief.place(white)) - top) * nodes.weights)
    log_evidence = top + math.log(sums[0, 0] / batches)
    return Update(refit(belief, sums), log_evidence, reweight(belief, nodes, first).share)


def temper(belief: Gaussian, log_likelihood: LogDensity, nodes: Nodes) -> Update:
    """The weighted form for a sharp reading.

    Each step weighs its nodes against the true posterior, not against the step before, so errors do
    not add up, and a posterior that is Gaussian comes out exactly.
    """
    inner, stalls = Gaussian.standard(len(belief.mean)), 0
    offered = log_standard(nodes.points)
    for _ in range(_MOST_STEPS):
        white = inner.place(nodes.points)
        ratios = (
            log_standard(white) + log_likelihood(belief.place(white)) - offered + inner.log_volume
        )
        power = gentle_power(ratios, nodes.log_weights, 1.0)
        whole = reweight(inner, nodes, ratios)
        step = reweight(Gaussian.standard(len(belief.mean)), nodes, power * ratios).belief
        inner = inner.nested(step)
        stalls += power == 1 or (abs(step.log_volume) < 0.3 and np.abs(step.mean).max() < 0.5)
        if whole.share > 0.999 or stalls > 2:
            break
    return Update(belief.nested(inner), whole.log_evidence, whole.share)


def confine(before: Gaussian, after: Gaussian, directions: Array) -> Gaussian:
    """`after`, changed from `before` only within the span of these columns (in whitened units).

    The sampling error of each update leaks into directions that its reading never saw, such as the
    difference of two drifting parameters. Over a long stream it would look like knowledge.
    """
    basis, strengths, _, _ = lapack.dgesdd(directions, full_matrices=0)
    basis = basis[:, strengths > 1e-4 * strengths[0]]
    inverse = basis.T.dot(lapack.dtrtri(before.factor, lower=1)[0])
    root, identity = inverse.dot(after.factor), np.eye(len(basis))
    covariance = identity + basis.dot(root.dot(root.T)).dot(basis.T) - basis.dot(basis.T)
    return before.nested(
        Gaussian(basis.dot(inverse.dot(after.mean - before.mean)), cholesky(covariance))
    )


def _batches(dimension: int, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    for start in range(0, draws, BATCH):
        yield rng.standard_normal((dimension, min(BATCH, draws - start)))
