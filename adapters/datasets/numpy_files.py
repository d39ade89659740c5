"""`.npy` and `.npz`."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import SINGLE_CHANNEL

_PICKLED = "holds pickled Python objects, which could run any code; save it as an array of numbers"


@contextmanager
def read_npy(path: Path, group: str | None) -> Iterator[Dataset]:
    with path.open("rb") as file:
        if _header(file)[2].hasobject:
            raise InputError(f"it {_PICKLED}")
    dataset = Dataset()
    dataset.add_array(SINGLE_CHANNEL, np.load(path, mmap_mode="r", allow_pickle=False))
    yield dataset.within(group)


@contextmanager
def read_npz(path: Path, group: str | None) -> Iterator[Dataset]:
    with np.load(path, allow_pickle=False) as archive:
        dataset = Dataset()

        @functools.cache
        def whole(name: str, pickled: bool) -> Any:
            if pickled:
                raise InputError(f"{name!r} {_PICKLED}")
            return archive[name]

        for member in (each for each in archive.zip.namelist() if each.endswith(".npy")):
            with archive.zip.open(member) as file:
                shape, by_column, dtype = _header(file)
            load = functools.partial(whole, name := member.removesuffix(".npy"), dtype.hasobject)
            variable = Variable(lambda i, load=load: load()[i], shape, first_is_fastest=by_column)  # type: ignore[misc]
            dataset.add(name, variable, dtype)
        yield dataset.within(group)


def _header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
