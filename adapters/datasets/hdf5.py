"""HDF5, through h5py. MATLAB's v7.3 files and netCDF-4 are HDF5 too."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nextshot.adapters.datasets import netcdf
from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.files.extras import library


@contextmanager
def read(path: Path, group: str | None) -> Iterator[Dataset]:
    h5py, arrays = library("h5py"), dict[str, Any]()
    with h5py.File(path, "r") as file:
        file.visititems(
            lambda name, x: arrays.update({name: x} if isinstance(x, h5py.Dataset) else {})
        )
        file.visititems_links(
            lambda name, link: arrays.update(
                {name: arrays[target]}
                if isinstance(link, h5py.SoftLink) and (target := link.path.strip("/")) in arrays
                else {}
            )
        )
        if "_NCProperties" in file.attrs or any(each.is_scale for each in arrays.values()):
            with netcdf.read(path, group) as dataset:
                yield dataset
            return
        dataset = Dataset()
        for name, each in arrays.items():
            if each.shape is not None and not name.startswith("#"):  # MATLAB's own bookkeeping
                dataset.add(name, _variable(each), each.dtype)
        yield dataset.within(group) if group else dataset


def _variable(stored: Any) -> Variable:
    unit = netcdf.text(stored.attrs.get("units", stored.attrs.get("unit")))
    if "MATLAB_class" not in stored.attrs:
        return Variable(stored.__getitem__, stored.shape, unit=unit)
    # MATLAB stores the axes in reverse, and a vector as a matrix.
    long = [axis for axis, length in enumerate(stored.shape) if length != 1][::-1]

    def as_in_matlab(index: tuple[slice, ...]) -> Any:
        slices = dict(zip(long, index, strict=True))
        return stored[tuple(slices.get(axis, 0) for axis in range(stored.ndim))].T

    return Variable(as_in_matlab, tuple(stored.shape[x] for x in long), first_is_fastest=True)
