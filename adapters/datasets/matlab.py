"""MATLAB's files, through scipy or as HDF5. A struct is a group, and a vector has one axis."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.conventions import text
from nextshot.adapters.datasets.dataset import Dataset, Index, Variable

_NUMERIC = ("double", "single", "logical", "int", "uint")  # how those classes' names start


@contextmanager
def read(path: Path, group: str | None) -> Iterator[Dataset]:
    from scipy.io import loadmat

    contents = loadmat(path, simplify_cells=True)
    dataset = Dataset()
    for name, each in contents.items():
        if not name.startswith("__"):
            _add(dataset, name, each)
    yield dataset.within(group)


def from_hdf5(stored: Variable, attributes: Mapping[str, Any]) -> Variable:
    """MATLAB stores the axes in reverse, a vector as a matrix, and text or objects as integers."""
    kind = text(attributes["MATLAB_class"])
    if not kind.startswith(_NUMERIC) or "MATLAB_object_decode" in attributes:
        return _not_numbers("text" if kind in ("char", "string") else f"a MATLAB {kind}")
    if attributes.get("MATLAB_empty"):  # what is stored is then its size
        return Variable.unreadable("is empty")
    long = [axis for axis, length in enumerate(stored.shape) if length != 1][::-1]

    def as_in_matlab(index: Index) -> Any:
        slices = dict(zip(long, index, strict=True))
        block = stored.read(tuple(slices.get(x, slice(1)) for x in range(len(stored.shape))))
        return block.reshape([block.shape[axis] for axis in reversed(long)]).T

    return Variable(as_in_matlab, tuple(stored.shape[x] for x in long), first_is_fastest=True)


def _add(dataset: Dataset, path: str, item: Any) -> None:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    is_cell = isinstance(item, list) or (isinstance(item, np.ndarray) and item.dtype.hasobject)
    if isinstance(item, MatlabFunction):
        dataset.variables[path] = _not_numbers("a function handle")
    elif isinstance(item, MatlabOpaque):
        dataset.variables[path] = _not_numbers("a MATLAB object, such as a table")
    elif issparse(item):
        dataset.variables[path] = _not_numbers("a sparse matrix")
    elif isinstance(item, dict):
        for name, each in item.items():
            _add(dataset, f"{path}/{name}", each)
    elif is_cell and np.iterable(item) and not all(isinstance(each, str) for each in item):
        for number, each in enumerate(item, 1):
            _add(dataset, f"{path}/{number}", each)
    else:
        dataset.add_array(path, np.asarray(item, order="F"))


def _not_numbers(kind: str) -> Variable:
    return Variable.unreadable(f"is {kind}; save it as an array of numbers")
