"""The two halves of a filter step (equations 16 and 17), for a stream that has no end.

They are those of `filters.py`, but the belief between steps is a `Table` and not the draws
themselves, so that Monte Carlo noise does not build up when the state barely moves.
"""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.ars.envelope import Envelope
from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.potential import Potential
from nextshot.algorithms.ars.priors import NormalMixture
from nextshot.algorithms.ars.sampler import SamplingError, sample
from nextshot.algorithms.ars.table import DEPTH, MAX_KNOTS, Table, tabulate
from nextshot.algorithms.ars.transition import Transition

_FIRST_SUPPORT = 32
_MOST_PROBES = 1024  # more draws would show nothing new, and could fill the table
_FEWEST_STRETCHES = 16  # fewer cannot follow a Gaussian
_TAIL = np.array([1.0, 2, 3, 4, 6, 8, 11, 16, 32, 100, 400, 2000])  # knots, in sds


class Update(NamedTuple):
    posterior: Table
    log_integral: float  # of the prior times exp(-potential)
    acceptance: float


def condition(prior: Table, potential: Potential, count: int, rng: np.random.Generator) -> Update:
    """Equation 17. The envelope and `count` draws find every mode, and the table records them."""
    support = prior.knots[:: 1 + len(prior.knots) // _FIRST_SUPPORT]
    envelope = Envelope(prior, potential, support=support, max_support=MAX_KNOTS // 2)
    if not envelope.tighten():
        raise SamplingError("the likelihood has more peaks than the envelope can hold")
    draws = sample(envelope, count, rng)
    edges = envelope.edges
    probes = np.concatenate([edges, edges[:-1] / 2 + edges[1:] / 2, draws.values[:_MOST_PROBES]])
    posterior, log_integral = tabulate(
        lambda x: prior.log_density(x) - potential(x), prior.knots, probes
    )
    return Update(posterior, log_integral, 1 / float(draws.attempts.mean()))


def is_visible(table: Table, transition: Transition) -> bool:
    """Whether a step is longer than the table's cells. Shorter ones should be left to add up."""
    x, masses = table.nodes.x[:, 1], table.nodes.weights.sum(axis=1)
    # A pull that waits is a bias, and not just a little missing variance, so it counts for more.
    moves = np.hypot(transition.sd, 3 * (transition.pull(x) - x))
    return bool(masses @ (moves > 1.5 * table.widths) > 0.4)


def predict(table: Table, transition: Transition, count: int) -> NormalMixture:
    """Equation 16, from about `count` particles that each stand for one stretch of the table.

    A particle has its stretch's mass, mean and variance. Stretches are narrow where the mass is,
    but reach far into the tails, and none spans two modes.
    """
    x, weights = table.nodes.x.ravel(), table.nodes.weights.ravel()
    # Nodes further apart than the step would leave ripples, so those are blurred to meet.
    blur = np.repeat(np.maximum(np.square(0.3 * table.widths) - transition.sd**2, 0.0), 3)
    valley = np.append(False, np.diff(np.sign(np.diff(table.logs))) > 0)
    mode = np.repeat(np.cumsum(valley), 3)
    kept = weights > np.exp(-DEPTH)
    x, weights, blur, mode = x[kept], weights[kept], blur[kept], mode[kept]

    effort = np.cumsum(weights ** (1 / 6))
    stretch = np.ceil(effort / effort[-1] * max(count, _FEWEST_STRETCHES)) + mode
    _, first, group = np.unique(stretch, return_index=True, return_inverse=True)
    masses, offsets = np.bincount(group, weights), x - x[first][group]
    shifts = np.bincount(group, weights * offsets) / masses
    variances = np.bincount(group, weights * (np.square(offsets - shifts[group]) + blur)) / masses
    return transition.predictive(x[first] + shifts, np.log(masses), np.sqrt(variances))


def knots_of(mixture: NormalMixture) -> Floats:
    """Knots that touch every part of the mixture, and run far out into its tails."""
    means, sds = mixture.means, mixture.sds
    spacing = 2.0 ** np.ceil(np.log2(sds))
    near = (np.round(means / spacing) + np.array([[-1], [0], [1]])) * spacing
    tails = [near.min() - sds.max() * _TAIL, near.max() + sds.max() * _TAIL]
    knots = np.concatenate([near.ravel(), *tails])
    low, high = max(mixture.low, knots.min()), min(mixture.high, knots.max())
    return np.unique(np.clip(np.append(knots, np.linspace(low, high, 4)), low, high))
