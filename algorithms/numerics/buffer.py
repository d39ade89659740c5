"""A table of numbers that is cheap to add a row to."""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.snapshots.state import Stateful


class Buffer(Stateful):
    STATE = ("table",)

    def __init__(self, width: int) -> None:
        self.table = np.empty((0, width))

    def __len__(self) -> int:
        return self._used

    @property
    def table(self) -> Array:
        return self._store[: self._used]

    @table.setter
    def table(self, rows: Array) -> None:
        self._store, self._used = np.array(rows, order="C"), len(rows)

    def extend(self, rows: Sequence[Sequence[float]] | Array) -> None:
        used = self._used + len(rows)
        if used > len(self._store):
            self._store = np.vstack([self.table, np.empty((used + 32, self._store.shape[1]))])
        self._store[self._used : used], self._used = rows, used
