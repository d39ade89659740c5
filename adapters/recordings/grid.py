"""The arrays of a dataset as rows, in the order in which they were measured."""

import cmath
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.adapters.recordings.variables import choose, has
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import SINGLE_CHANNEL

_BLOCK = 2**14  # rows read at a time


def read_grid(
    dataset: Dataset, columns: Columns, skips: Skips, on_progress: Callable[[float], None] | None
) -> Iterator[Record]:
    if columns.required.get("I") == "I" and not has(dataset, "I") and has(dataset, SINGLE_CHANNEL):
        columns = columns.as_one_complex_value()
    if not (columns.needs_time or _has_a_sound_clock(dataset, columns)):
        columns = columns.without_time()
    skips.place, chosen = "row", choose(dataset, columns, skips)
    grid = _Grid(chosen, columns.axes, dataset.contents)
    for key in (each for each in columns.channels if each in chosen):
        if math.prod(chosen[key].shape) < math.prod(grid.shape):
            raise InputError(f"{key} has fewer numbers than there are rows; {dataset.contents}")
    clock = next((key for key in chosen if columns.is_clock(key)), None)
    for number, row in enumerate(grid.rows(clock, columns.texts), 1):
        empty = [key for key, each in row.items() if not _is_there(each)]
        needed = [key for key in empty if key in columns.required]
        needed += [key for key in empty if key == clock and columns.needs_time]
        if needed:
            skips.add(
                Skip.EMPTY, number, f"{columns.required.get(needed[0], 'time')!r} has no number"
            )
            continue
        try:
            found = columns.measurement(
                {k: x for k, x in row.items() if k not in empty}, number - 1
            )
        except ValueError as error:
            skips.add(Skip.UNREADABLE, number, str(error))
            continue
        if on_progress:
            on_progress(number / math.prod(grid.shape))
        yield Record(number, Entry(found))


def _has_a_sound_clock(dataset: Dataset, columns: Columns) -> bool:
    """Whether its times are seconds that fit the readings, and so add no row and lose none."""
    try:
        chosen = choose(dataset, columns, Skips())
        grid = _Grid(chosen, columns.axes, dataset.contents)
        next(grid.rows("time" if "time" in chosen else None, columns.texts), None)
    except InputError:
        return False
    sizes = [math.prod(each.shape) for key, each in chosen.items() if key != "time"]
    return math.prod(grid.shape) == max(sizes)


class _Grid:
    """The largest variable gives the shape, and each of the others runs along some of its axes."""

    def __init__(
        self, variables: dict[str, Variable], axes: Mapping[str, int], contents: str
    ) -> None:
        self._variables, self._stated = variables, {axis - 1 for axis in axes.values()}
        self._name = max(reversed(variables), key=lambda key: math.prod(variables[key].shape))
        self._largest = variables[self._name]
        self.shape = self._largest.shape or (1,)
        try:
            self._axes = {key: self._axes_of(key, axes.get(key)) for key in variables}
        except ValueError as error:
            raise InputError(f"{error}; {contents}") from None

    def rows(self, clock: str | None, texts: frozenset[str]) -> Iterator[dict[str, Any]]:
        order = self._slowest_first(clock)
        slowest, each_step = order[0], math.prod(self.shape[axis] for axis in order[1:])
        steps = max(_BLOCK // (each_step or 1), 1)
        for start in range(0, self.shape[slowest] if each_step else 0, steps):
            index = [slice(0, length) for length in self.shape]
            index[slowest] = slice(start, min(start + steps, self.shape[slowest]))
            blocks = (self._block(key, index).transpose(order) for key in self._variables)
            cells = [
                _plain(key, x.ravel(), key in texts)
                for key, x in zip(self._variables, blocks, strict=True)
            ]
            yield from (
                dict(zip(self._variables, row, strict=True)) for row in zip(*cells, strict=True)
            )

    def _slowest_first(self, clock: str | None) -> list[int]:
        """As stored, unless the readings' own times say otherwise."""
        order = list(range(len(self.shape)))[:: -1 if self._largest.first_is_fastest else 1]
        if clock is None or len(order) == 1 or not math.prod(self.shape):
            return order
        corner = self._block(clock, [slice(0, min(length, 2)) for length in self.shape])
        times = np.reshape(_plain(clock, corner.ravel(), False), corner.shape)
        steps = [np.abs(np.diff(times, axis=axis)).sum() for axis in range(times.ndim)]
        return sorted(order, key=lambda axis: -np.nan_to_num(steps[axis]))

    def _block(self, key: str, index: list[slice]) -> Any:
        variable, axes = self._variables[key], self._axes[key]
        own = [
            slice(None) if n == 1 else index[x] for x, n in zip(axes, variable.shape, strict=True)
        ]
        block = np.asarray(variable.read(tuple(own)))
        lengths = dict(zip(axes, block.shape, strict=True))
        block = block.transpose(np.argsort(axes)).reshape(
            [lengths.get(x, 1) for x in range(len(index))]
        )
        return np.broadcast_to(block, [each.stop - each.start for each in index])

    def _axes_of(self, key: str, stated: int | None) -> list[int]:
        """Which axis of the grid each of its own is."""
        shape, names, grid = self._variables[key].shape, self._variables[key].axes, self.shape
        if math.prod(shape) == 1 and not stated:
            return list(range(len(grid), len(grid) + len(shape)))  # which it does not have
        if stated:
            found = [stated - 1] if grid[stated - 1 : stated] == shape else None
        elif names and self._largest.axes and set(names) <= set(self._largest.axes):
            found = [self._largest.axes.index(name) for name in names]
        elif max(shape) == math.prod(shape) == max(grid) == math.prod(grid):  # two vectors
            spare = iter(range(len(grid), len(grid) + len(shape)))
            found = [grid.index(n) if n > 1 else next(spare) for n in shape]
        elif len(shape) == len(grid):
            found = list(range(len(grid)))
        elif len(shape) == 1 and grid.count(shape[0]) > 1:
            found = [x for x, n in enumerate(grid) if n == shape[0] and x not in self._stated]
            if len(found) != 1:
                raise ValueError(
                    f"{key} could run along more than one axis of {self._name}; say which, from 1, "
                    f'as in {key} = {{ name = "...", axis = 1 }} under [streams.NAME.columns]'
                )
        else:
            found = (
                [grid.index(n) for n in shape] if all(grid.count(n) == 1 for n in shape) else None
            )
        if found is None or any(n != 1 and n != grid[x] for x, n in zip(found, shape, strict=True)):
            raise ValueError(f"{key}, of shape {shape}, does not fit {self._name}, of shape {grid}")
        return found


def _plain(key: str, array: Any, is_text: bool) -> list[Any]:
    """Numbers or texts. A date is seconds since 1970."""
    if is_text:
        return [
            x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in array.tolist()
        ]
    if array.dtype.hasobject:
        with contextlib.suppress(TypeError, ValueError):
            array = np.array([_as_number(each) for each in array])
    if array.dtype.kind in "Mm":
        array = (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
    if array.dtype.kind not in "biufc":
        raise InputError(f"the array for {key} holds text or objects, where numbers are needed")
    return list(array.astype(np.complex128 if array.dtype.kind == "c" else np.float64).tolist())


def _as_number(item: Any) -> Any:
    return math.nan if item is None else item.timestamp() if isinstance(item, datetime) else item


def _is_there(cell: Any) -> bool:
    return isinstance(cell, str) or cmath.isfinite(cell)
