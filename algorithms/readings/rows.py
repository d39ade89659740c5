"""Measurements in the form that likelihoods use: one row for each number that was read.

A trace gives a row for each point, and channels a row each. Rows at the same settings can be merged
without loss, since a row holds sufficient statistics.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nextshot.algorithms.numerics.arrays import Array

Row = tuple[float, ...]
VALUE, WEIGHT, CONSTANT, JUNK, COUNT, SCATTER, STEP, LEARNT, CHANNEL, SETTINGS = range(10)


class Readings:
    """One or more rows. Each field is a float for one row, or else a column of shape (rows, 1)."""

    __slots__ = (
        *("value", "weight", "constant", "junk", "count", "scatter", "step", "learnt", "channel"),
        *("settings", "rows", "single", "_pieces"),
    )

    value: Any  # the mean of what was read; for binomial noise, the share of successes
    weight: Any  # shots, or 1/sigma**2, or 1 for each count and each reading of a learnt sigma
    constant: Any  # the part of the log likelihood that no parameter changes
    junk: Any  # the log probability of being junk and reading like this
    count: Any  # readings merged into the row
    scatter: Any  # their weighted sum of squares about `value`
    step: Any  # which step of a drifting path the row was read at
    learnt: Any  # 1 if sigma is the model's parameter, 0 if it is in `weight`
    channel: Any  # index into the model's channels

    def __init__(self, rows: Sequence[Row] | Array) -> None:
        self.rows: Any = rows
        self._pieces: tuple[int, list[Readings]] | None = None
        self.single = len(rows) == 1
        fields: Sequence[Any]
        if self.single:
            fields = rows[0]
            self.settings = [np.float64(each) for each in fields[SETTINGS:]]
        else:
            fields = list(np.ascontiguousarray(np.transpose(rows))[:, :, None])
            self.settings = list(fields[SETTINGS:])  # in the order of the config
        self.value, self.weight, self.constant, self.junk, self.count = fields[:SCATTER]
        self.scatter, self.step, self.learnt, self.channel = fields[SCATTER:SETTINGS]

    def __len__(self) -> int:
        return len(self.rows)

    def split(self, size: int) -> list["Readings"]:
        if len(self) <= size:
            return [self]
        if self._pieces is None or self._pieces[0] != size:  # asked for again at every sweep
            starts = range(0, len(self), size)
            self._pieces = size, [Readings(self.rows[start : start + size]) for start in starts]
        return self._pieces[1]


def merge_rows(table: Array) -> Array:
    """One row for each distinct step, channel and settings, in order of first appearance."""
    _, first, group = np.unique(table[:, STEP:], axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    merged = table[first]
    weight = table[:, WEIGHT]
    for column in (WEIGHT, CONSTANT, JUNK, COUNT, SCATTER):
        merged[:, column] = np.bincount(group, table[:, column])
    # Offsets from the group's first value keep the digits of 5e9 ± 1.
    offset = table[:, VALUE] - merged[group, VALUE]
    shift = np.bincount(group, weight * offset) / merged[:, WEIGHT]
    merged[:, SCATTER] += np.bincount(group, weight * (offset - shift[group]) ** 2)
    merged[:, VALUE] += shift
    return np.asarray(merged[np.argsort(first)])
