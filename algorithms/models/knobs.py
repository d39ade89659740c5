"""The settings as a unit cube, and candidate designs in it."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from nextshot.algorithms.config import SettingConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.validation import suggest

PARENTS = 8  # recent or promising designs that candidates are made from
_POOL = 8192


class Knob:
    """One setting. Its `share` of the range runs from 0 to 1, on its own scale."""

    def __init__(self, config: SettingConfig) -> None:
        self.low, self.high = config.bounds
        self._values = np.unique(config.numbers) if config.values else None
        self._log, self._step = config.scale == "log", config.step
        ends = map(math.log if self._log else float, config.bounds)
        self.start, end = (0.0, len(self._values)) if self._values is not None else ends
        self.is_uneven = bool(config.values or self._log or self._step)
        self.span = end - self.start
        self.digits = 14 - math.ceil(math.log10(max(-self.low, self.high, self._step or 0) or 1))
        if self._step:  # the last point of the grid, which `max` need not be
            steps = math.floor((self.high - self.low) / self._step + 1e-9)
            self.high = min(self.high, self.low + steps * self._step)

    def unscale(self, scaled: Array) -> None:
        """From `start` + `span` * share, in place. It may then be out of range."""
        if self._values is not None:
            scaled[:] = self._values.take(scaled.astype(int), mode="clip")
        elif self._log:
            np.exp(scaled, out=scaled)
        if self._step:
            scaled[:] = self._on_grid(scaled)

    def nearest(self, value: Any) -> Array:
        """The allowed value nearest to each that is not below the range."""
        if self._values is not None:
            return np.asarray(
                self._values[np.abs(np.subtract.outer(value, self._values)).argmin(-1)]
            )
        if self._step:
            value = self._on_grid(value)
        return np.asarray(np.minimum(value, self.high))

    def rounded(self, values: Array) -> Array:
        """So that the third step of 0.1 is 0.3, as a limit has it, and not a hair above."""
        return values.round(self.digits).clip(self.low, self.high) if self._step else values

    def share(self, value: float) -> float:
        if self._values is not None:
            return (float(np.abs(self._values - value).argmin()) + 0.5) / len(self._values)
        scaled = math.log(max(value, self.low)) if self._log else value
        return min(max((scaled - self.start) / (self.span or 1.0), 0.0), 1.0)

    def places(self, values: Array) -> Array:
        """As `share`, for many values, and not held to the range."""
        if self._values is not None and not self._log:
            return (values - self.low) / ((self.high - self.low) or 1.0)
        scaled = np.log(values / self.low) if self._log else values - self.low
        whole = math.log(self.high / self.low) if self._log else self.span
        return np.asarray(scaled / (whole or 1.0))

    def _on_grid(self, value: Any) -> Any:
        return self.low + np.rint((value - self.low) / self._step) * self._step


class Knobs:
    def __init__(self, settings: Mapping[str, SettingConfig]) -> None:
        self.by_name = {name: Knob(config) for name, config in settings.items()}
        self._knobs = list(self.by_name.values())
        self._labels = {name: config.labels for name, config in settings.items() if config.labels}
        self._uneven = [(i, knob) for i, knob in enumerate(self._knobs) if knob.is_uneven]
        ends = [[knob.start, knob.span, knob.low, knob.high] for knob in self._knobs]
        self._starts, self._spans, self._lows, self._highs = np.reshape(ends, (-1, 4, 1)).swapaxes(
            0, 1
        )

    def __len__(self) -> int:
        return len(self._knobs)

    def columns(self, shares: Array) -> dict[str, Array]:
        """Each setting's values for candidates (settings, count), as a column."""
        values = shares * self._spans + self._starts
        for index, knob in self._uneven:
            knob.unscale(values[index])
        np.minimum(np.maximum(values, self._lows, out=values), self._highs, out=values)
        return {name: values[index, :, None] for index, name in enumerate(self.by_name)}

    def named(self, design: Mapping[str, float]) -> dict[str, float | str]:
        """With each named value in place of its index."""
        labels = {n: each[int(design[n])] for n, each in self._labels.items() if n in design}
        return {**design, **labels}

    def numbered(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse, for values or lists of them. An index is left as it is."""
        numbers = dict(settings)
        for name in self._labels.keys() & settings.keys():
            labels = self._labels[name]
            items = np.asarray(settings[name])
            if items.dtype.kind in "UO":
                for unknown in set(items.flat) - set(labels):
                    hint = suggest(unknown, labels)
                    raise MeasurementError(f"settings.{name}: there is no {str(unknown)!r}; {hint}")
                numbers[name] = (items[..., None] == labels).argmax(axis=-1)
        return numbers

    def shares(self, values: Sequence[float]) -> list[float]:
        return list(map(Knob.share, self._knobs, values))

    def candidates(self, parents: Array, count: int, turn: int) -> Array:
        """Each setting is kept from a parent, moved by a step of any size, or drawn afresh."""
        blocks = _blocks(len(self._knobs), count)
        keep, offset, parent = blocks[turn * 7919 % len(blocks)]
        shares: Array = parents.take(parent, axis=1, mode="wrap") * keep + offset
        return shares


@cache
def _blocks(settings: int, count: int) -> list[tuple[Array, Array, Any]]:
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
    pool = (
        1.0 * ~fresh,
        np.where(fresh, anywhere, step * ~unchanged),
        rng.integers(PARENTS, size=_POOL),
    )
    starts = range(0, _POOL - count, max(count // 2, 16))
    return [tuple(each[..., i : i + count].copy() for each in pool) for i in starts]  # type: ignore[misc]
