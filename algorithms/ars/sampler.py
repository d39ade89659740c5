"""The adaptive rejection sampler of Table 1.

A candidate from the envelope's proposal is accepted with probability exp(gamma - V), which makes
it an exact draw from the posterior, whatever the envelope was. A rejected one becomes a support
point. As the envelope of a draw never shows in its distribution, the draws are independent.

Candidates may come in batches, with the envelope refined between them: just as exact, and far
faster in numpy.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.ars.envelope import Envelope
from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.partition import cuts
from nextshot.algorithms.ars.priors import log_sum
from nextshot.algorithms.errors import InputError

_PATIENCE = 16  # rejections in a row, after which intervals are also cut evenly
_GIVE_UP = 20_000  # rejections in a row that no longer refine the envelope
_MOST_AT_ONCE = 4096


class EnvelopeError(ArithmeticError):
    """The envelope was found below the likelihood, so draws from it would be biased."""


class SamplingError(ArithmeticError):
    """The posterior has no mass, or the envelope cannot be brought close enough to it."""


@dataclass(frozen=True)
class Draws:
    """Independent draws from the posterior."""

    values: Floats
    attempts: NDArray[np.intp]
    """The candidates that each draw took, itself included."""
    log_evidence: float
    """An estimate of the log of the integral of prior times likelihood."""


def sample(
    envelope: Envelope, count: int, rng: np.random.Generator, *, batch: int | None = None
) -> Draws:
    """`count` draws, which leave `envelope` refined. `batch=1` refines after each rejection."""
    if count < 1 or (batch is not None and batch < 1):
        raise InputError("count and batch must be at least 1")
    verdicts: list[NDArray[np.bool_]] = []
    candidates, log_chances, log_exposures = [], [], []
    missing, streak, futile, rate = count, 0, 0, 0.8
    while missing > 0:
        log_total = float(log_sum(envelope.log_weights))
        if log_total == -np.inf:
            raise SamplingError("the likelihood is zero wherever the prior allows")
        size = batch or min(int(missing / rate) + 8, _MOST_AT_ONCE, 32 * 8 ** len(verdicts))
        x, interval = envelope.propose(size, rng)
        log_chance = _log_chance(envelope, x, interval)
        accepted = rng.random(size) < np.exp(log_chance)
        candidates.append(x)
        verdicts.append(accepted)
        log_chances.append(log_sum(log_chance))
        log_exposures.append(np.log(size) - log_total)
        missing -= int(accepted.sum())
        rate = max(float(accepted.mean()), 0.1)

        streak = 0 if accepted.any() else streak + size
        points = _few_each(x[~accepted], interval[~accepted])
        if streak >= _PATIENCE:
            # Far in the prior's tail, candidates crowd at one end of their interval, and would
            # creep towards the likelihood in thousands of small steps.
            stuck = np.unique(interval)
            points = np.append(cuts(envelope.edges[stuck], envelope.edges[stuck + 1], 8), points)
        futile = 0 if envelope.refine(points) or not streak else futile + size
        if futile > _GIVE_UP:
            raise SamplingError(
                f"no candidate is accepted with {len(envelope.edges) - 2} support points: the "
                "likelihood has too many peaks, or one narrower than a float can resolve"
            )
    kept = np.flatnonzero(np.concatenate(verdicts))[:count]
    # A candidate's expected chance is the evidence over its envelope's total weight.
    log_evidence = log_sum(np.array(log_chances)) - log_sum(np.array(log_exposures))
    return Draws(
        np.concatenate(candidates)[kept],
        np.diff(kept, prepend=-1),
        float(log_evidence) + envelope.potential.log_constant,
    )


def _few_each(x: Floats, interval: NDArray[np.intp]) -> Floats:
    """Two from each interval at most: one loose bound must not use up all the support points."""
    order = np.argsort(interval, kind="stable")
    place = np.arange(len(x)) - np.searchsorted(interval[order], interval[order])
    return x[order[place < 2]]


def _log_chance(envelope: Envelope, x: Floats, interval: NDArray[np.intp]) -> Floats:
    log_chance = envelope.bounds[interval] - envelope.potential(x)
    if log_chance.max() > 0:
        worst = log_chance.argmax()
        raise EnvelopeError(
            f"the envelope is {log_chance[worst]:.3g} nats below the likelihood at "
            f"{x[worst]:.17g}: the noise is not convex, or the formula loses its precision there"
        )
    return log_chance
