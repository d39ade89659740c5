"""Priors that can be integrated over an interval and drawn from within it (section 4.3).

A sharp reading may lie where the prior's mass is 1e-500, so masses are logarithms, and a normal
is always handled from the tail that the interval lies in.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.errors import InputError

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_FLAT = 1e-6  # a normal's density changes by less than this share across an interval called flat


class Prior(Protocol):
    """A density on `low` to `high`. The methods take arrays of intervals inside that range."""

    @property
    def low(self) -> float: ...

    @property
    def high(self) -> float: ...

    def log_mass(self, low: Floats, high: Floats) -> Floats: ...

    def draw(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        """One draw from the prior truncated to each interval."""


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def __post_init__(self) -> None:
        if not 0 < self.high - self.low < np.inf:
            raise InputError("a uniform prior needs finite ends, with low below high")

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        return np.log((high - low) / (self.high - self.low))

    def draw(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        return rng.uniform(low, high)


@dataclass(frozen=True)
class LogUniform:
    low: float
    high: float

    def __post_init__(self) -> None:
        if not 0 < self.low < self.high < np.inf:
            raise InputError("a log-uniform prior needs finite ends, with 0 < low < high")

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        return np.asarray(np.log(np.log1p((high - low) / low) / np.log(self.high / self.low)))

    def draw(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        return low + low * np.expm1(rng.random(len(low)) * np.log1p((high - low) / low))


class NormalMixture:
    """A weighted sum of normals, cut off at `low` and `high`. One mean makes a plain normal."""

    def __init__(
        self,
        means: ArrayLike,
        sds: ArrayLike,
        log_weights: ArrayLike = 0.0,
        low: float = -np.inf,
        high: float = np.inf,
    ) -> None:
        parts = (np.atleast_1d(np.asarray(each, np.float64)) for each in (means, sds, log_weights))
        self.means, self.sds, self._log_weights = np.broadcast_arrays(*parts)
        if not (low < high and np.isfinite(self.means + self.sds).all() and (self.sds > 0).all()):
            raise InputError("a normal prior needs finite means, sds above 0, and low below high")
        self.low, self.high = low, high
        self._log_weights = self._log_weights - self.log_mass(np.array([low]), np.array([high]))

    def log_density(self, x: Floats) -> Floats:
        heights = self._log_weights - np.log(self.sds) - _LOG_ROOT_2PI
        blocks = np.array_split(x, 1 + len(x) * len(heights) // 2**15)  # that fit in the cache
        return np.concatenate(
            [
                log_sum(heights - 0.5 * np.square((b[:, None] - self.means) / self.sds))
                for b in blocks
            ]
        )

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        return np.asarray(log_sum(self._log_shares(low, high)))

    def draw(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        _, first, interval = np.unique(low + 1j * np.minimum(high, 1e308), True, True)
        shares = self._log_shares(low[first], high[first])
        totals = np.cumsum(np.exp(shares - shares.max(axis=1, keepdims=True)), axis=1)[interval]
        part = (totals <= rng.random((len(low), 1)) * totals[:, -1:]).sum(axis=1)

        mean, sd, u = self.means[part], self.sds[part], rng.random(len(low))
        with np.errstate(all="ignore"):
            side, outer, inner, flat = _lower_tail(low, high, mean, sd)
            ends = special.log_ndtr(outer) + np.log(u), special.log_ndtr(inner) + np.log1p(-u)
            x = mean + side * sd * special.ndtri_exp(np.logaddexp(*ends))
            return np.asarray(np.clip(np.where(flat, low + u * (high - low), x), low, high))

    def _log_shares(self, low: Floats, high: Floats) -> Floats:
        low, high = low[:, None], high[:, None]
        with np.errstate(all="ignore"):
            _, outer, inner, flat = _lower_tail(low, high, self.means, self.sds)
            below = special.log_ndtr(inner)
            mass = below + np.log(-np.expm1(special.log_ndtr(outer) - below))
            if flat.any():
                height = -np.square(outer + inner) / 8 - _LOG_ROOT_2PI
                mass = np.where(flat, height + np.log((high - low) / self.sds), mass)
        return np.asarray(np.fmax(mass, -np.inf) + self._log_weights)


def _lower_tail(low: Floats, high: Floats, mean: Floats, sd: Floats) -> tuple[Any, Any, Any, Any]:
    """The interval in standard units, mirrored if `side` is -1 so that most of it is below 0."""
    a, b = (low - mean) / sd, (high - mean) / sd
    outer, inner = np.minimum(a, -b), np.minimum(b, -a)
    return np.where(a > -b, -1.0, 1.0), outer, inner, (high - low) / sd * (1 - outer) < _FLAT


def log_sum(logs: Floats) -> Any:
    """scipy's logsumexp along the last axis, without its cost per call."""
    top = np.maximum(logs.max(axis=-1), -1e308)
    # Terms too small to count are raised to where exp is still fast.
    terms = np.exp(np.maximum(logs - top[..., None], -700.0))
    return np.where(top > -1e308, top + np.log(terms.sum(axis=-1)), -np.inf)
