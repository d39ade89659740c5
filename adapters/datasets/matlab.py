"""MATLAB's files before v7.3, through scipy. A struct is a group, and a vector has one axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset


@contextmanager
def read(path: Path, group: str | None) -> Iterator[Dataset]:
    from scipy.io import loadmat

    contents = loadmat(path, simplify_cells=True)
    dataset = Dataset()
    for name, each in contents.items():
        if not name.startswith("__"):
            _add(dataset, name, each)
    yield dataset.within(group) if group else dataset


def _add(dataset: Dataset, path: str, item: Any) -> None:
    is_cell = isinstance(item, list) or (isinstance(item, np.ndarray) and item.dtype.hasobject)
    if isinstance(item, dict):
        for name, each in item.items():
            _add(dataset, f"{path}/{name}", each)
    elif is_cell and not all(isinstance(each, str) for each in item):
        for number, each in enumerate(item, 1):
            _add(dataset, f"{path}/{number}", each)
    else:
        dataset.add_array(path, np.asarray(item, order="F"))
