"""The settings as a unit cube, and candidate designs in it."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from nextshot.algorithms.config import SettingConfig
from nextshot.algorithms.numerics.arrays import Array

PARENTS = 8  # recent or promising designs that candidates are made from
_POOL = 8192


class Knob:
    """Maps 0..1 onto the values that one setting allows."""

    def __init__(self, config: SettingConfig) -> None:
        self._low, self._high = config.bounds
        self._values = np.unique(config.values) if config.values else None
        self._log, self._step = config.scale == "log", config.step
        self._span = math.log(self._high / self._low) if self._log else self._high - self._low
        if self._step:  # the last point of the grid, which `max` need not be
            steps = math.floor((self._high - self._low) / self._step + 1e-9)
            self._high = min(self._high, self._low + steps * self._step)

    def value(self, share: Array) -> Array:
        if self._values is not None:
            return np.asarray(
                self._values.take((share * len(self._values)).astype(int), mode="clip")
            )
        scaled = share * self._span
        value = self._low * np.exp(scaled) if self._log else self._low + scaled
        return self.nearest(value) if self._step else np.minimum(value, self._high)

    def nearest(self, value: Any) -> Array:
        """The allowed value nearest to one that is not below the range."""
        if self._values is not None:
            return np.asarray(self._values[np.abs(self._values - value).argmin()])
        if self._step:
            value = self._low + np.rint((value - self._low) / self._step) * self._step
        return np.asarray(np.minimum(value, self._high))

    def share(self, value: float) -> float:
        if self._values is not None:
            return (float(np.abs(self._values - value).argmin()) + 0.5) / len(self._values)
        scaled = math.log(value / self._low) if self._log else value - self._low
        return min(max(scaled / (self._span or 1.0), 0.0), 1.0)


class Knobs:
    def __init__(self, settings: Mapping[str, SettingConfig]) -> None:
        self.by_name = {name: Knob(config) for name, config in settings.items()}
        self._knobs = list(self.by_name.values())

    def __len__(self) -> int:
        return len(self._knobs)

    def columns(self, shares: Array) -> dict[str, Array]:
        """Each setting's values for candidates (settings, count), as a column."""
        return {
            name: knob.value(shares[i])[:, None]
            for i, (name, knob) in enumerate(self.by_name.items())
        }

    def shares(self, values: Sequence[float]) -> list[float]:
        return [knob.share(value) for knob, value in zip(self._knobs, values, strict=True)]

    def candidates(self, parents: Array, count: int, turn: int) -> Array:
        """Each setting is kept from a parent, moved by a step of any size, or drawn afresh."""
        start = turn * 7919 * count % (_POOL - count)
        keep, offset, parent = _mutations(len(self))
        part = slice(start, start + count)
        shares = parents.take(parent[part], axis=1, mode="wrap") * keep[:, part] + offset[:, part]
        return np.asarray(np.minimum(np.maximum(shares, 0.0), 1.0))


@cache
def _mutations(settings: int) -> tuple[Array, Array, Any]:
    """Made once: drawing them for each design would take longer than the rest of it."""
    rng = np.random.default_rng(0)
    kind, size = rng.random((2, settings, _POOL))
    fresh = kind < (0.5 if settings == 1 else 0.35)
    anywhere = rng.random((settings, _POOL))
    # A golden-ratio sequence spreads any stretch of the fresh values evenly.
    anywhere[0, fresh[0]] = np.arange(fresh[0].sum()) * (math.sqrt(5) - 1) / 2 % 1
    # On a linear scale, the first short delays of a search are a sliver of the range.
    anywhere = np.where(kind < 0.08, 1e-4**size, anywhere)
    step = rng.normal(size=(settings, _POOL)) * 0.1 * 3e-3**size
    unchanged = kind > (0.95 if settings == 1 else 0.8)
    return (
        1.0 * ~fresh,
        np.where(fresh, anywhere, step * ~unchanged),
        rng.integers(PARENTS, size=_POOL),
    )
