"""What a measurement is worth, in nats, for many candidate designs at once.

Predictions have the shape (candidates, draws).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nextshot.algorithms.models.likelihoods import Likelihood
from nextshot.algorithms.numerics.arrays import Array

Columns = dict[str, Array]  # each setting's values, for the candidates
Score = Callable[[Columns, int], Array]  # of so many candidates

_PLAIN = 6.0  # nats at which a change is plain to see


@dataclass(slots=True)
class Outlook:
    """What one belief expects of each candidate, on one channel."""

    mean: Array
    deviations: Array  # of each draw's prediction from `mean`
    variance: Array  # of the reading, noise included
    weights: Array
    sigma: Any  # None, a number, or one for each candidate

    @classmethod
    def of(
        cls,
        predicted: Array,
        weights: Array,
        likelihood: Likelihood,
        sigma: Any,
        weight: float,
    ) -> "Outlook":
        mean = predicted.dot(weights)
        if not math.isfinite(mean.dot(mean)):  # a draw where the formula is undefined tells nothing
            defined = np.isfinite(predicted)
            mean = np.where(defined, predicted, 0.0).dot(weights) / defined.dot(weights)
            predicted = np.where(defined, predicted, mean[:, None])
        deviations = predicted - mean[:, None]
        spread = np.square(deviations).dot(weights)
        return cls(
            mean, deviations, likelihood.variance(mean, sigma, weight, spread), weights, sigma
        )


def narrowing(outlook: Outlook, targets: Array) -> Array:
    """The expected fall in the log of the targets' sds, by their regression on the reading.

    `targets` is (draws, targets): centred, scaled to a variance of 1, and times the weights.
    """
    explained = np.square(outlook.deviations.dot(targets))
    explained = explained.mean(axis=1) if targets.shape[1] > 1 else explained[:, 0]
    # Rounding can leave no variance at all, where a reading is 1e8 times sharper than the belief.
    nats: Array = np.log((1 + 1e-12) - explained / outlook.variance) * -0.5
    return nats


def information(outlook: Outlook, slices: Array) -> Array:
    """The information on which slice of its posterior each target is in, for equal weights.

    `slices` is (targets, draws, slices): 1 where a draw is in a slice. Detail finer than a slice
    counts as noise. A design that only told such detail would comb the posterior into more modes
    than any population can hold.
    """
    draws, count = slices.shape[1:]
    between = np.square(outlook.deviations @ slices).sum(axis=2) * (count / draws**2)
    within = np.square(outlook.deviations).mean(axis=1) - between
    explained = np.maximum(between - within * (count - 1) / (draws - count), 0.0)  # less chance
    return np.asarray(
        -0.5 * np.log1p(-np.minimum(explained / outlook.variance, 1 - 1e-12)).mean(axis=0)
    )


def discrimination(outlooks: Sequence[Outlook], shares: Array) -> Array:
    """The mutual information of the reading and the model, taking each forecast as Gaussian."""
    means, variances = (
        np.array([o.mean for o in outlooks]),
        np.array([o.variance for o in outlooks]),
    )
    pooled = shares.dot(variances + np.square(means - shares.dot(means)))
    return np.asarray(np.minimum(0.5 * (np.log(pooled) - shares.dot(np.log(variances))), 1.0))


def exposure(outlook: Outlook, changed: Array, likelihood: Likelihood, weight: float) -> Any:
    """The evidence that the reading would give, if the system had changed to one of other draws."""
    mean, variance = outlook.mean[:, None], outlook.variance[:, None]
    sigma = outlook.sigma[:, None] if isinstance(outlook.sigma, np.ndarray) else outlook.sigma
    certainty = likelihood.variance(mean, sigma, weight) / variance
    nats = certainty * likelihood.separation(changed, mean, sigma, weight)
    return np.fmin(nats, _PLAIN).mean(axis=1)


def as_if_measured(outlook: Outlook, chosen: int, targets: Array) -> Array:
    """Shrinks the outlook in place, and the targets, as a reading at one candidate would.

    This is the square-root Kalman update, which needs no value for the reading.
    """
    seen, variance = outlook.deviations[chosen].copy(), outlook.variance[chosen]
    weighted = seen * outlook.weights
    left = max(1 - seen.dot(weighted) / variance, 0.0)
    gain = 1 / (variance * (1 + math.sqrt(left)))
    covariances = outlook.deviations.dot(weighted)
    outlook.deviations -= gain * covariances[:, None] * seen
    outlook.variance = np.maximum(
        outlook.variance - covariances**2 / variance, 1e-9 * outlook.variance
    )
    targets = targets - gain * weighted[:, None] * seen.dot(targets)
    return np.asarray(
        targets / np.sqrt((np.square(targets).T / outlook.weights).sum(axis=1) + 1e-300)
    )
