"""A coreset: a few terms of a sum, with weights that make them add up like all of the terms.

Terms are drawn with a chance that grows with their influence, and count for one over that chance.
The weights are then adjusted, as little as can be, until the sums agree at every test point. In
survey sampling that is called calibration.
"""

import numpy as np

from nextshot.algorithms.numerics.arrays import Array, resample

_NEGLIGIBLE = 1e-7  # of the strongest way in which the terms vary
_ROUNDS = 12


def coreset_weights(terms: Array, keep: int, rng: np.random.Generator) -> Array:
    """For terms (n, test points): n weights, none negative, of which about `keep` are not 0."""
    strengths, axes = np.linalg.eigh(terms.T.dot(terms))
    strong = np.flatnonzero(strengths > _NEGLIGIBLE**2 * strengths[-1])[-(keep // 3) :]
    basis = terms.dot(axes[:, strong] / np.sqrt(strengths[strong]))
    influence = np.hypot.reduce(basis, axis=1, initial=0.0)
    influence += 0.1 * influence.mean() + 1e-300
    chances = np.zeros(len(terms))
    for _ in range(_ROUNDS):
        sure = chances == 1
        chances[~sure] = influence[~sure] * ((keep - sure.sum()) / influence[~sure].sum())
        np.minimum(chances, 1.0, out=chances)
    # In a random order, as every second sample of a tone would alias it.
    order = rng.permutation(len(terms))
    kept = order[resample(chances[order], int(chances.sum()), rng.random())]
    weights = np.zeros(len(terms))
    weights[kept] = 1 / chances[kept]

    basis, wanted = basis[kept], basis.sum(axis=0)
    freedom = weights[kept] * (weights[kept] - 0.9)
    for _ in range(_ROUNDS):
        pull = np.linalg.lstsq((basis.T * freedom).dot(basis), wanted - weights[kept].dot(basis))[0]
        adjusted = weights[kept] + freedom * basis.dot(pull)
        weights[kept] = np.maximum(adjusted, 0.0)
        if (adjusted >= 0).all():
            break
        freedom[adjusted < 0] = 0.0
    return weights
