"""Integrates Gauss-Markov chains out of a least-squares problem, for many versions at once.

A chain u takes u[b] = keep[b] * u[b - 1] + normal(0, step[b]) from one bin to the next. The joint
precision of K chains is banded, so its Cholesky factor L costs as little as a Kalman filter. With C
the chains' coupling to the problem's other columns, and W = L⁻¹C, integrating them out takes WᵀW
from the columns' Gram matrix.

Shapes: V versions, B bins, K chains, M columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nextshot.algorithms.numerics.arrays import Array

_STIFFEST = 1e-9  # of a bin's own variance: the least step, so that L keeps its digits


class Integrated(NamedTuple):
    explained: Array  # (V, M, M), which is WᵀW
    log_volume: Array  # (V,): the log of the chains' posterior volume, over that of their prior
    # With the columns' coefficients c, the chains end at `pull` @ c + `root` @ normal.
    pull: Array  # (V, K, M)
    root: Array  # (V, K, K)


def integrate(information: Array, coupling: Array, keeps: Array, steps: Array) -> Integrated:
    """`information` is (B, K, K), `coupling` (B, K, M), and `keeps` and `steps` (V, B, K)."""
    (versions, bins, chains), columns = steps.shape, coupling.shape[2]
    own = information.diagonal(axis1=1, axis2=2)
    steps = steps + _STIFFEST / (own.max(axis=0) + 1.0)
    stiffness = 1 / steps
    band = np.zeros((versions, bins, chains, chains + 1))
    for offset in range(chains):
        band[:, :, : chains - offset, offset] = information.diagonal(-offset, 1, 2)
    band[..., 0] += stiffness
    onward = keeps[:, 1:] * stiffness[:, 1:]
    band[:, :-1, :, 0] += keeps[:, 1:] * onward
    band[:, :-1, :, chains] = -onward
    factor, failed = lapack.dpbtrf(band.reshape(-1, chains + 1).T, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("the chains' precision is not positive definite")
    stacked = np.tile(coupling.reshape(-1, columns).T, versions)
    solved = lapack.dtbtrs(factor, stacked.T, uplo="L", overwrite_b=1)[0]
    whitened = solved.T.reshape(columns, versions, -1).swapaxes(0, 1)
    factor = factor.T.reshape(band.shape)

    last = np.zeros((versions, chains, chains))
    for chain in range(chains):
        last[:, chain, chain:] = factor[:, -1, chain, : chains - chain]
    root = np.asarray(np.linalg.inv(last), dtype=float)
    return Integrated(
        whitened @ whitened.swapaxes(1, 2),
        -0.5 * np.log(np.square(factor[..., 0]) * steps).sum(axis=(1, 2)),
        root @ whitened[:, :, -chains:].swapaxes(1, 2),
        root,
    )


def averaged_chain(memory: float, counts: Array) -> tuple[Array, Array]:
    """The keeps and steps of the means, over so many readings each, of a stationary chain.

    The chain has a variance of 1, and its correlation falls by e over `memory` readings.
    """
    lost, counts = -np.expm1(-1 / memory), np.maximum(counts, 1.0)
    reach = -np.expm1(-counts / memory) / (counts * lost)
    variances = (2 - lost - 2 * (1 - lost) * reach) / (counts * lost)
    keeps = np.r_[0.0, (1 - lost) * reach[1:] * reach[:-1] / variances[:-1]]
    return keeps, np.maximum(variances - keeps**2 * np.r_[0.0, variances[:-1]], 0.0)
