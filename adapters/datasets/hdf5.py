"""HDF5, through h5py. netCDF-4, MATLAB's v7.3 files and Labber's logs are HDF5 too.

The file is opened anew for each block, and never locked, so that the program that is writing it can
carry on. What is read is the part of each array that was there at the start.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets import conventions, labber, matlab, netcdf
from nextshot.adapters.datasets.dataset import Dataset, Index, Variable
from nextshot.adapters.datasets.unwritten import UnwrittenCells
from nextshot.adapters.files.extras import library
from nextshot.algorithms.errors import InputError

# HDF5 insists on SWMR mode if the writer uses it, and on a lock if this process already holds one.
_WAYS_TO_OPEN: tuple[dict[str, bool], ...] = (
    {"locking": False},
    {"locking": False, "swmr": True},
    {},
    {"swmr": True},
)
_MOST_ARRAYS = 200_000  # links between groups can multiply the paths without end
_MATLAB_GROUPS = ("#refs#", "#subsystem#")  # its own bookkeeping
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@contextmanager
def read(path: Path, part: str | None) -> Iterator[Dataset]:
    with _open(path) as file:
        if labber.is_log(file):
            dataset = labber.read_log(file, part, lambda x: _stored_cells(path, x.name, x))
        else:
            dataset = _read_arrays(path, file).within(part)
    yield dataset


def _open(path: Path) -> Any:
    errors = []
    for options in _WAYS_TO_OPEN:
        try:
            return library("h5py").File(path, "r", **options)
        except OSError as error:
            errors.append(error)
    raise errors[0]


def _read_arrays(path: Path, file: Any) -> Dataset:
    dataset = Dataset()
    is_netcdf = "_NCProperties" in file.attrs
    gathered = {}
    for name, stored in _walk(file, "", (file["/"],)):
        if len(dataset.variables) > _MOST_ARRAYS:
            raise InputError(f"it has over {_MOST_ARRAYS:,} arrays, counting links")
        if stored is None:
            dataset.variables[name] = Variable.unreadable("is a link to something that is missing")
            continue
        try:
            _add(dataset, path, name, stored, is_netcdf)
        except (OSError, RuntimeError, TypeError, ValueError, KeyError) as error:
            dataset.variables[name] = Variable.unreadable(f"cannot be read ({error})")
        if "compress" in stored.attrs:
            gathered[name] = _attributes(stored)
    if is_netcdf:
        netcdf.extend_to_dimensions(dataset)
    for name, attributes in gathered.items():
        netcdf.ungather(dataset, name, attributes)
    return dataset


def _walk(group: Any, folder: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Each array under every name that links give it. A broken link has None.

    A link back to a group `above`, which includes this one, is not followed.
    """
    h5py = library("h5py")
    for key in group:
        name = folder + conventions.text(key)
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            yield name, None
            continue
        if isinstance(item, h5py.Dataset):
            yield name, item
        elif isinstance(item, h5py.Group) and item not in above and name not in _MATLAB_GROUPS:
            yield from _walk(item, f"{name}/", (*above, item))


def _add(dataset: Dataset, path: Path, name: str, stored: Any, is_netcdf: bool) -> None:
    attributes = _attributes(stored)
    if stored.shape is None or conventions.text(attributes.get("NAME")).startswith(_BARE_DIMENSION):
        return
    variable = _stored_cells(path, name, stored)
    if "MATLAB_class" in attributes:
        dataset.add(name, matlab.from_hdf5(variable, attributes), stored.dtype)
        return
    is_quantify = "tuid" in stored.parent.attrs  # whose first axis is its innermost loop
    variable = replace(variable, axes=_axes(stored, name), first_is_fastest=is_quantify)
    variable = conventions.labelled(variable, name.rpartition("/")[2], attributes)
    if is_netcdf and stored.dtype == "S1" and stored.ndim > 1:
        variable = netcdf.as_words(variable)
    # Every value of a byte may be a reading, so there only a fill that was really used counts.
    if is_netcdf and stored.dtype.itemsize > 1:
        attributes = conventions.with_netcdf_fill(attributes, stored.dtype)
    variable = conventions.decoded(variable, stored.dtype, attributes)
    dataset.add(name.replace("_nc4_non_coord_", ""), variable, stored.dtype)


def _attributes(stored: Any) -> dict[str, Any]:
    attributes = {}
    for key in stored.attrs:
        with suppress(OSError, TypeError):  # it is of a type that numpy does not have
            attributes[key] = stored.attrs[key]
    return attributes


def _axes(stored: Any, name: str) -> tuple[str, ...] | None:
    """An axis is named after the dimension scale that is attached to it."""
    if stored.is_scale and stored.ndim == 1:
        return (str(hash(stored)),)
    if "DIMENSION_LIST" not in stored.attrs:
        return None
    try:
        return tuple(
            str(hash(scales[0])) if len(scales) else f"{name} {axis}"
            for axis, scales in enumerate(stored.dims)
        )
    except (KeyError, OSError, RuntimeError):  # the scale was deleted, or the array copied
        return None


def _stored_cells(path: Path, name: str, stored: Any) -> Variable:
    """The numbers as they are stored, less those that were never written."""
    shape = stored.shape
    unwritten: list[UnwrittenCells] = []  # looked for at the first read, as that takes time

    def read(index: Index) -> Any:
        index = tuple(slice(*each.indices(n)) for each, n in zip(index, shape, strict=True))
        with _open(path) as file:
            array = file.get(name)
            if array is None or array.ndim != len(shape) or any(np.less(array.shape, shape)):
                raise InputError(f"{name!r} was replaced while it was being read; try again")
            _require_filters(array, name)
            if not unwritten:
                unwritten.append(UnwrittenCells(array))
            return unwritten[0].masked(np.asarray(array[index]), index)

    return Variable(read, shape)


def _require_filters(array: Any, name: str) -> None:
    settings = array.id.get_create_plist()
    for code, _, _, title in map(settings.get_filter, range(settings.get_nfilters())):
        if not library("h5py").h5z.filter_avail(code):
            raise InputError(
                f"{name!r} is compressed with {conventions.text(title) or code}, which h5py lacks; "
                "save it with gzip, or set HDF5_PLUGIN_PATH to the folder of that filter"
            )
