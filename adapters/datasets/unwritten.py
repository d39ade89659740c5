"""The cells of an HDF5 array that its writer never reached, as when a sweep was stopped.

HDF5 reads such a cell as the array's fill value. If the writer chose one, it marks them all. But
the default is 0, which is also a fair reading, and then only the storage tells: a chunk that was
never written to has no place in the file.
"""

import functools
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Index


class UnwrittenCells:
    """Is made from an h5py dataset, and then masks blocks that are read from it."""

    def __init__(self, stored: Any) -> None:
        self._shape = stored.shape
        self._fill = stored.fillvalue if stored.dtype.kind in "iufc" else 0
        self._chunk = stored.chunks or stored.shape
        self._has_chunk = _stored_chunks(stored)
        # The last chunk to be written may be only partly full, whichever axis was the outer loop.
        self._last_cells: dict[int, tuple[int, ...]] = {}
        if self._fill == 0 and self._has_chunk.any() and stored.dtype.kind in "iufc":
            for outer in {0, stored.ndim - 1} if stored.ndim else ():
                if not self._has_chunk.take(-1, outer).any():
                    self._last_cells[outer] = self._last_written(stored, outer)

    def masked(self, block: Any, index: Index) -> Any:
        missing = block == self._fill if self._fill != 0 else np.zeros(np.shape(block), bool)
        if not self._has_chunk.all():
            places = np.ix_(*(np.arange(n)[x] for n, x in zip(self._shape, index, strict=True)))
            chunks = tuple(x // n for x, n in zip(places, self._chunk, strict=True))
            missing = missing | ~self._has_chunk[chunks]
            for outer, last in self._last_cells.items():
                order = functools.partial(
                    np.ravel_multi_index, dims=self._shape, order="F" if outer else "C"
                )
                missing = missing | (order(places) > order(last))
        return np.ma.masked_array(block, missing) if np.any(missing) else block

    def _last_written(self, stored: Any, outer: int) -> tuple[int, ...]:
        """The last cell that is not 0, if `outer` was the slowest axis."""
        start = int(np.nonzero(self._has_chunk)[outer].max()) * self._chunk[outer]
        index = [slice(None)] * stored.ndim
        index[outer] = slice(start, start + self._chunk[outer])
        slab = stored[tuple(index)]
        written = np.argwhere(slab.T)[:, ::-1] if outer else np.argwhere(slab)
        last = written[-1] if len(written) else np.subtract(slab.shape, 1)
        last[outer] += start
        return tuple(last)


def _stored_chunks(stored: Any) -> Any:
    """For each chunk, whether it is in the file. An array that is in one piece has one chunk."""
    if not stored.chunks:
        is_elsewhere = stored.is_virtual or bool(stored.external)
        is_there = is_elsewhere or not stored.size or stored.id.get_storage_size() > 0
        return np.full((1,) * stored.ndim, is_there)
    counts = -(-np.array(stored.shape) // stored.chunks)
    has_chunk = np.full(counts, stored.id.get_num_chunks() == counts.prod())

    def mark(chunk: Any) -> None:
        place = np.floor_divide(chunk.chunk_offset, stored.chunks)
        if all(place < counts):  # the file may be growing
            has_chunk[tuple(place)] = True

    if not has_chunk.all():
        stored.id.chunk_iter(mark)
    return has_chunk
