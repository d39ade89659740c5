"""Marginal potentials (equation 2): a noise density is exp(log_constant - potential(error))."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.errors import InputError


class Noise(Protocol):
    """Any noise will do whose potential is convex, with its minimum of 0 at no error."""

    @property
    def log_constant(self) -> Any: ...

    def potential(self, error: Floats) -> Floats: ...

    def slope(self, error: Floats) -> Floats:
        """The potential's derivative; at a corner, any value between the two sides."""


@dataclass(frozen=True)
class Gaussian:
    """Normal noise. `sigma` is a number, or an array with one for each reading."""

    sigma: float | Floats

    def __post_init__(self) -> None:
        _require_width("sigma", self.sigma)

    @property
    def log_constant(self) -> Any:
        return -np.log(self.sigma * np.sqrt(2 * np.pi))

    def potential(self, error: Floats) -> Floats:
        return 0.5 * np.square(error / self.sigma)

    def slope(self, error: Floats) -> Floats:
        return error / self.sigma / self.sigma


@dataclass(frozen=True)
class Laplace:
    """Two-sided exponential noise. `scale`, the mean size of an error, may be an array."""

    scale: float | Floats

    def __post_init__(self) -> None:
        _require_width("scale", self.scale)

    @property
    def log_constant(self) -> Any:
        return -np.log(2 * self.scale)

    def potential(self, error: Floats) -> Floats:
        return np.abs(error) / self.scale

    def slope(self, error: Floats) -> Floats:
        return np.sign(error) / self.scale


def _require_width(name: str, width: float | Floats) -> None:
    if not np.all(np.isfinite(width) & np.greater(width, 0)):
        raise InputError(f"{name} must be a finite number above 0")
