"""Measurements in the form that likelihoods use: one row for each number that was read.

A trace gives a row for each point, and channels a row each. A row holds sufficient statistics, all
that a likelihood needs. So rows at the same settings can be merged without loss, and multiplying
the columns in `ADDITIVE` makes a row count that many times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.numerics.arrays import Array

Row = tuple[float, ...]
VALUE, WEIGHT, CONSTANT, JUNK, FLOOR, COUNT, SCATTER, STEP, LEARNT, CHANNEL, SETTINGS = range(11)
ADDITIVE = slice(WEIGHT, STEP)


class Readings:
    """One or more rows. Each field is a float for one row, or else a column of shape (rows, 1).

    With `flat`, each field has the shape (rows,), for work that has its draws on the first axis.
    """

    __slots__ = (
        *("value", "weight", "constant", "floor", "count", "scatter", "step", "learnt", "channel"),
        *("settings", "rows", "single", "_pieces"),
    )

    value: Any  # the mean of what was read, on the scale of the formula
    weight: Any  # see `Likelihood.weight`
    constant: Any  # the part of the log likelihood that no parameter changes
    floor: Any  # the log likelihood as an outlier; JUNK has that for noise as stated
    count: Any  # readings merged into the row
    scatter: Any  # their weighted sum of squares about `value`
    step: Any  # which step of a drifting path the row was read at
    learnt: Any  # 1 if sigma is the model's parameter, 0 if it is in `weight`
    channel: Any  # index into the model's channels

    def __init__(self, rows: Sequence[Row] | Array, flat: bool = False) -> None:
        self.rows: Any = rows
        self._pieces: tuple[int, list[Readings]] | None = None
        self.single = len(rows) == 1 and not flat
        fields: Sequence[Any]
        if self.single:
            fields = rows[0] if isinstance(rows[0], tuple) else rows[0].tolist()
            self.settings = list(map(np.float64, fields[SETTINGS:]))
        else:
            columns = np.ascontiguousarray(np.transpose(rows))
            fields = list(columns if flat else columns[:, :, None])
            self.settings = list(fields[SETTINGS:])  # in the order of the config
        self.value, self.weight, self.constant, _, self.floor, self.count = fields[:SCATTER]
        self.scatter, self.step, self.learnt, self.channel = fields[SCATTER:SETTINGS]

    def __len__(self) -> int:
        return len(self.rows)

    def split(self, size: int) -> list["Readings"]:
        if len(self.rows) <= size:
            return [self]
        if self._pieces is None or self._pieces[0] != size:  # asked for again at every sweep
            starts = range(0, len(self), size)
            self._pieces = size, [Readings(self.rows[start : start + size]) for start in starts]
        return self._pieces[1]


def repeated(table: Sequence[Row] | Array, times: Array | float) -> Array:
    """The rows, each counting so many times, which need not be a whole number."""
    table = np.array(table)
    table[:, ADDITIVE] *= np.reshape(times, (-1, 1))
    return table


def merge_rows(table: Array, mergeable: NDArray[np.bool_]) -> Array:
    """One row for each distinct step, channel and settings, in order of first appearance."""
    keys = np.column_stack([table[:, STEP:], np.where(mergeable, -1, np.arange(len(table)))])
    order = np.lexsort(keys.T)
    is_first = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    first, group = order[is_first], np.empty_like(order)
    group[order] = np.cumsum(is_first) - 1
    merged, weight = table[first], table[:, WEIGHT]
    for column in range(ADDITIVE.start, ADDITIVE.stop):
        merged[:, column] = np.bincount(group, table[:, column])
    # Offsets from the group's first value keep the digits of 5e9 ± 1.
    offset = table[:, VALUE] - merged[group, VALUE]
    shift = np.bincount(group, weight * offset) / merged[:, WEIGHT]
    merged[:, SCATTER] += np.bincount(group, weight * (offset - shift[group]) ** 2)
    merged[:, VALUE] += shift
    return np.asarray(merged[np.argsort(first)])


def on_every_channel(settings: list[Array], channels: int) -> Readings:
    """Flat rows with no values, given each setting's column. The channels run fastest."""
    columns = np.column_stack(settings).repeat(channels, axis=0)
    rows = np.hstack([np.zeros((len(columns), SETTINGS)), columns])
    rows[:, CHANNEL] = np.arange(len(rows)) % channels
    return Readings(rows, flat=True)
