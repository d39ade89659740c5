"""The one place where error bars are widened: for noise that is larger than stated."""

import numpy as np

from nextshot.algorithms.engines.base import Posterior
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample, mean_and_sd, normalise
from nextshot.algorithms.numerics.mixture import label_modes


def widened(model: Model, posterior: Posterior, dispersion: float) -> Sample:
    """As if the noise had `dispersion` times its variance.

    Each mode is stretched about its own centre, and the odds between modes are weakened to match.
    """
    sample = posterior.sample
    points, weights = model.space.gathered(*sample).copy(), sample.weights.copy()
    if dispersion == 1:
        return Sample(points, weights)
    labels = label_modes(points, weights) if posterior.labels is None else posterior.labels
    shares = np.bincount(labels, weights)
    for label, tempered in enumerate(normalise(np.log(shares) / dispersion)[0]):
        if not shares[label]:
            continue
        own = labels == label
        weights[own] /= shares[label]
        mean, sd = (each[:, None] for each in mean_and_sd(points[:, own], weights[own]))
        # Only what the data say is in doubt: the prior, whose variance is 1, is as good as before.
        from_prior = np.minimum(sd**2, 1.0)
        from_prior[model.drift.drifting] = 0.0  # that prior is long forgotten
        stretch = (from_prior + (1 - from_prior) / dispersion) ** -0.5
        points[:, own] = mean + (points[:, own] - mean) * stretch
        weights[own] *= tempered
    return model.space.confined(points, weights)
