"""Integrates the linear parameters out of y = h + A x + w, for a batch of particles at once.

This is the integral of Bugallo, Hong and Djurić, "Marginalized population Monte Carlo", equation
11. Each particle of nonlinear parameters gives an offset h and a matrix A. With the prior
x ~ N(m, C_x) and noise w ~ N(0, C_w), section 4 has y ~ N(h + A m, C_w + A C_x A'), whose matrix is
as large as the data. Here the work is done in the space of x instead. Write x = m + L z, where
L L' = C_x, and whiten the noise: B = C_w^(-1/2) A L and r = C_w^(-1/2) (y - h - A m). Then

    -2 log p(y) = min over z of (|r - B z|² + |z|²) + log det(I + B'B) + log det(2 pi C_w),

the minimiser is the conditional mean of z, and I + B'B is its precision. All of these are in the
triangular factor R of the stacked matrix [B r; I 0].

The quick way to R is Cholesky's, from the stacked matrix's Gram matrix. That squares its condition
number, and fails when the signal dwarfs the noise or two columns coincide. So the rounding error is
estimated for each particle, and those where it could matter are done again by Householder QR.

Shapes: M particles, N points, K linear parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import solve_triangular

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import LOG_2PI

_BLOCK = 2**16  # numbers worked on at a time, so that they stay in the processor's cache
_MAX_AMPLIFICATION = 1e9  # of rounding errors, which leaves about 1e-6 in the log likelihood


@dataclass(frozen=True)
class Marginal:
    """Each particle's marginal likelihood, and its Gaussian posterior of the linear parameters.

    A particle whose likelihood is 0 holds the prior, so that weighted sums stay finite.
    """

    log_likelihood: Array  # (M,)
    mean: Array  # (M, K)
    factor: Array  # (M, K, K); the covariance is factor @ factor.T
    _whitener: Array  # the inverse of factor
    _log_peak: Array  # the log density at the mean

    @property
    def covariance(self) -> Array:
        return self.factor @ self.factor.transpose(0, 2, 1)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """One draw for each particle, (M, K), and the log density at each."""
        normal = rng.standard_normal(self.mean.shape)
        draws = self.mean + np.einsum("mij,mj->mi", self.factor, normal)
        return draws, self._log_peak - 0.5 * np.square(normal).sum(axis=1)

    def log_density(self, linear: Array) -> Array:
        """Of each row of `linear` under its own particle's posterior."""
        normal = np.einsum("mij,mj->mi", self._whitener, linear - self.mean)
        return np.asarray(self._log_peak - 0.5 * np.square(normal).sum(axis=1))


def marginalize(
    y: ArrayLike,
    offset: ArrayLike,
    columns: Sequence[ArrayLike],
    prior_mean: ArrayLike,
    prior_covariance: ArrayLike,
    *,
    variance: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Marginal:
    """The likelihood of `y`, (N,), with the linear parameters integrated out.

    `offset` and each of the K `columns` broadcast to (M, N). `prior_mean` is (K,) or (M, K), and
    `prior_covariance` is (K, K), or (K,) for independent variances. The noise is either
    `variance`, which broadcasts to (M, N), or one `covariance`, (N, N). A particle with a value
    that is not finite, or a variance that is not positive, gets a log likelihood of -inf.
    """
    if (variance is None) == (covariance is None):
        raise ValueError("give the noise as exactly one of variance and covariance")
    k = len(columns)
    mean = np.atleast_2d(np.asarray(prior_mean, dtype=float))
    spread = np.asarray(prior_covariance, dtype=float)
    root = np.linalg.cholesky(spread) if spread.ndim == 2 else np.diag(np.sqrt(spread))
    noise = np.atleast_2d(np.asarray(1.0 if variance is None else variance, dtype=float))
    parts = [np.asarray(part, dtype=float) for part in (y, offset, *columns)]
    m, n = np.broadcast_shapes((len(mean), 1), noise.shape, *(part.shape for part in parts))
    mean = np.broadcast_to(mean, (m, k))

    with np.errstate(all="ignore"):
        log_noise = np.log(noise).sum(axis=1) * (n if noise.shape[1] == 1 else 1)
        noise_root = None
        if covariance is not None:
            noise_root = np.linalg.cholesky(np.asarray(covariance, dtype=float))
            log_noise += 2 * np.log(noise_root.diagonal()).sum()
        system = _System(parts, mean, root, 1 / np.sqrt(noise), noise_root, n)
        upper, inverse, alive = system.factorise()

        misfit = np.square(upper[:, k, k])
        log_det = np.log(np.abs(np.einsum("mii->mi", upper[:, :k, :k]))).sum(axis=1)
        log_likelihood = -0.5 * (misfit + log_noise + n * LOG_2PI) - log_det
    alive &= np.isfinite(log_likelihood)
    if not alive.all():
        dead = ~alive
        log_likelihood[dead], log_det[dead] = -np.inf, 0.0
        upper[dead], inverse[dead] = np.eye(k + 1), np.eye(k)
    factor = root @ inverse
    return Marginal(
        log_likelihood,
        mean + np.einsum("mij,mj->mi", factor, upper[:, :k, k]),
        factor,
        upper[:, :k, :k] @ np.linalg.inv(root),
        log_det - np.log(root.diagonal()).sum() - 0.5 * k * LOG_2PI,
    )


class _System:
    """The whitened least-squares problem of each particle, built a block at a time."""

    def __init__(
        self,
        parts: list[Array],
        mean: Array,
        root: Array,
        scale: Array,
        noise_root: Array | None,
        n: int,
    ) -> None:
        self.m, self.k = mean.shape
        self.n = n
        self.scale, self.y, self.offset, *self.columns = (
            np.broadcast_to(part, (self.m, n)) for part in (scale, *parts)
        )
        self.mean = mean if mean.any() else None
        self.noise_root = noise_root
        self.to_prior_units = np.eye(self.k + 1)
        self.to_prior_units[: self.k, : self.k] = root.T
        self.block = max(_BLOCK // ((self.k + 1) * max(n, 1)), 1)

    def factorise(self) -> tuple[Array, Array, NDArray[np.bool_]]:
        """R, the inverse of its first K rows and columns, and which particles are finite."""
        k = self.k
        gram = np.empty((self.m, k + 1, k + 1))
        for start in range(0, self.m, self.block):
            rows = self._rows(slice(start, start + self.block))
            np.matmul(rows, rows.transpose(0, 2, 1), out=gram[start : start + self.block])
        gram = self.to_prior_units @ gram @ self.to_prior_units.T
        gram[:, range(k), range(k)] += 1
        squares = np.einsum("mii->mi", gram)
        alive = np.isfinite(squares.sum(axis=1))
        upper = _cholesky(gram)
        inverse = _invert(upper[:, :k, :k])

        # Rounding moves a Gram entry by eps times its two columns' norms. To first order, that
        # reaches the misfit through the solution z, and the determinant through its variances.
        z = np.einsum("mij,mj->mi", inverse, upper[:, :k, k])
        reach = np.square(z) + np.einsum("mij,mij->mi", inverse, inverse)
        amplification = np.einsum("mi,mi->m", squares[:, :k], reach) + squares[:, k]
        # A misfit of millions needs only its leading digits.
        allowed = _MAX_AMPLIFICATION + 1e3 * np.square(upper[:, k, k])
        doubtful = np.flatnonzero(alive & ~(amplification < allowed))
        for start in range(0, len(doubtful), self.block):
            which = doubtful[start : start + self.block]
            stacked = np.zeros((len(which), k + 1, self.n + k + 1))
            stacked[:, :, : self.n] = self.to_prior_units @ self._rows(which)
            stacked[:, range(k), range(self.n, self.n + k)] = 1
            upper[which] = np.linalg.qr(stacked.transpose(0, 2, 1), mode="r")
        if len(doubtful):
            inverse[doubtful] = _invert(upper[doubtful, :k, :k])
        return upper, inverse, alive

    def _rows(self, which: slice | NDArray[np.intp]) -> Array:
        """The columns of A, then the residual at the prior mean, in units of the noise."""
        scale = self.scale[which]
        rows = np.empty((len(scale), self.k + 1, self.n))
        for index, column in enumerate(self.columns):
            np.multiply(column[which], scale, out=rows[:, index])
        np.multiply(self.y[which] - self.offset[which], scale, out=rows[:, -1])
        if self.mean is not None:
            rows[:, -1:] -= self.mean[which, None, :] @ rows[:, :-1]
        if self.noise_root is None:
            return rows
        flat = rows.reshape(-1, self.n).T
        white: Array = solve_triangular(self.noise_root, flat, lower=True, check_finite=False)
        return white.T.reshape(rows.shape)


def _cholesky(gram: Array) -> Array:
    """Upper factors. Unlike numpy's, a matrix that fails gives NaN and spares the others."""
    gram = np.ascontiguousarray(gram.transpose(1, 2, 0))
    upper = np.zeros_like(gram)
    for i in range(len(gram)):
        row = gram[i, i:] - np.einsum("jm,jkm->km", upper[:i, i], upper[:i, i:])
        upper[i, i:] = row / np.sqrt(row[0])
    return np.ascontiguousarray(upper.transpose(2, 0, 1))


def _invert(upper: Array) -> Array:
    """The inverses of upper triangular matrices, by back substitution."""
    upper = np.ascontiguousarray(upper.transpose(1, 2, 0))
    inverse = np.zeros_like(upper)
    for i in reversed(range(len(upper))):
        inverse[i] = -np.einsum("jm,jkm->km", upper[i, i + 1 :], inverse[i + 1 :])
        inverse[i, i] = 1
        inverse[i] /= upper[i, i]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
