"""A posterior that allows for the config's flaws: the average over the audit's accounts."""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import Audit
from nextshot.algorithms.audit.jumps import Leap
from nextshot.algorithms.numerics.arrays import Array, Sample, resample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import summary_nodes

_MOST_ACCOUNTS = 5


def over_accounts(audit: Audit, written: Sample | None) -> Sample:
    """Given the posterior as `written`, each account moves and widens that, and keeps its shape."""
    accounts = audit.accounts[:_MOST_ACCOUNTS]
    wariness = [tuning.WARINESS if each.choices else 1.0 for each in accounts]
    chances = audit.probabilities[:_MOST_ACCOUNTS] * wariness
    if written is None:
        return _mixed([as_sample(audit.belief(each)) for each in accounts], chances)
    if not any(each.choices for each in accounts):
        return written
    plain, parts = audit.as_written, []
    for account in accounts:
        belief = audit.belief(account) if account.choices else plain
        white = np.linalg.solve(plain.factor, belief.factor)
        directions, stretches, _ = np.linalg.svd(white)
        excess = plain.factor @ directions * np.sqrt(np.maximum(stretches**2 - 1, 0.0))
        points = written.points + (belief.mean - plain.mean)[:, None]
        parts.append(blurred(Sample(points, written.weights), excess))
    return _mixed(parts, chances)


def with_leap(sample: Sample, leap: Leap | None) -> Sample:
    if not (leap and leap.has_a_say):
        return sample
    count, rng = 2048, np.random.default_rng(0)
    points = sample.points[:, resample(sample.weights, count, 0.5)]
    cells = rng.permutation(resample(leap.weights, count, 0.5)) + rng.uniform(-0.5, 0.5, count)
    points[leap.coordinate] = np.interp(cells, np.arange(len(leap.places)), leap.places)
    leapt = Sample(points, np.full(count, 1 / count))
    return _mixed([sample, leapt], np.array([1 - leap.probability, leap.probability]))


def blurred(sample: Sample, root: Array) -> Sample:
    """With noise of the covariance root @ root.T added, in pairs that leave the mean alone."""
    if not root.any():
        return sample
    kicks = np.random.default_rng(0).standard_normal(sample.points.shape)
    kicks = root @ (kicks / np.sqrt(np.square(kicks).dot(sample.weights))[:, None])
    points = np.hstack([sample.points + kicks, sample.points - kicks])
    return Sample(points, np.tile(sample.weights / 2, 2))


def as_sample(belief: Gaussian) -> Sample:
    nodes = summary_nodes(len(belief.mean))
    return Sample(belief.place(nodes.points), nodes.weights)


def _mixed(parts: list[Sample], chances: Array) -> Sample:
    shares = chances / chances.sum()
    weights = [share * part.weights for part, share in zip(parts, shares, strict=True)]
    return Sample(np.hstack([part.points for part in parts]), np.concatenate(weights))
