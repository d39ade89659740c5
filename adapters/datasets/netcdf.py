"""netCDF's classic format, xarray's datasets, and what netCDF-4 adds to HDF5."""

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets import conventions
from nextshot.adapters.datasets.dataset import Dataset, Index, Variable
from nextshot.adapters.files.extras import library


@contextmanager
def read_classic(path: Path, group: str | None) -> Iterator[Dataset]:
    undecoded = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"), False
    )
    with closing(library("xarray").open_dataset(path, engine="scipy", **undecoded)) as whole:
        dataset = from_xarray({"": whole})
        for name, each in whole.variables.items():
            attributes = conventions.with_netcdf_fill(each.attrs, each.dtype)
            stored = dataset.variables[name]
            dataset.variables[name] = conventions.decoded(stored, each.dtype, attributes)
        yield dataset.within(group)


def from_xarray(groups: Mapping[str, Any]) -> Dataset:
    """Of xarray's datasets, by the path of each."""
    dataset = Dataset()
    for folder, group in groups.items():
        paths = {name: f"{folder}/{name}".strip("/") for name in group.variables}
        for name, each in group.variables.items():
            variable = Variable(
                lambda index, each=each: each[index].values,  # type: ignore[misc]
                each.shape,
                each.dims,
                first_is_fastest="tuid" in group.attrs,  # Quantify's innermost loop
            )
            dataset.add(paths[name], conventions.labelled(variable, name, each.attrs), each.dtype)
        for name, each in group.variables.items():
            ungather(dataset, paths[name], each.attrs)
    return dataset


def ungather(dataset: Dataset, path: str, attributes: Mapping[str, Any]) -> None:
    """Points that are on no grid are stored as indices into one (CF's compression by gathering).

    If `path` holds such indices, each axis of that grid is replaced by its value at every point.
    """
    names = conventions.text(attributes.get("compress")).split()
    axes = [posixpath.join(posixpath.dirname(path), name) for name in names]
    if not axes or not all(each in dataset.variables for each in axes):
        return
    points = dataset.variables[path]
    lengths = [dataset.variables[each].shape[0] for each in axes]
    indices = np.unravel_index(points.read((slice(None),)), lengths)
    for name, index in zip(axes, indices, strict=True):
        axis = dataset.variables[name]
        values = axis.read((slice(None),))[index]
        dataset.add_array(name, values, axes=points.axes, unit=axis.unit, aliases=axis.aliases)


def extend_to_dimensions(dataset: Dataset) -> None:
    """A variable is stored only as far as it was written, but is as long as its dimensions."""
    lengths: dict[str, int] = {}
    for each in dataset.variables.values():
        for axis, length in zip(each.axes or (), each.shape, strict=False):
            lengths[axis] = max(length, lengths.get(axis, 0))
    for path, each in dataset.variables.items():
        if each.axes:
            dataset.variables[path] = each.resized(tuple(lengths[axis] for axis in each.axes))


def as_words(letters: Variable) -> Variable:
    """netCDF's older kind of text has an axis for its letters."""

    def read(index: Index) -> Any:
        block = np.ascontiguousarray(letters.read((*index, slice(None))))
        return block.view(f"S{letters.shape[-1]}")[..., 0]

    return replace(
        letters, read=read, shape=letters.shape[:-1], axes=letters.axes and letters.axes[:-1]
    )
