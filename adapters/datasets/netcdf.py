"""netCDF, through xarray: as Quantify, QCoDeS and xarray itself write it."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.files.extras import library


@contextmanager
def read(path: Path, group: str | None) -> Iterator[Dataset]:
    library("h5netcdf")
    groups = library("xarray").open_groups(path, engine="h5netcdf", phony_dims="sort", **_options())
    with ExitStack() as stack:
        dataset = from_xarray({name: stack.enter_context(x) for name, x in groups.items()})
        yield dataset.within(group) if group else dataset


@contextmanager
def read_classic(path: Path, group: str | None) -> Iterator[Dataset]:
    with closing(library("xarray").open_dataset(path, engine="scipy", **_options())) as whole:
        dataset = from_xarray({"": whole})
        yield dataset.within(group) if group else dataset


def from_xarray(groups: Mapping[str, Any]) -> Dataset:
    dataset = Dataset()
    for folder, group in groups.items():
        is_quantify = "tuid" in group.attrs  # whose first axis is its innermost loop
        for name, each in _gathered(dict(group.variables)).items():
            words = (text(each.attrs.get(key)) for key in ("name", "long_name"))
            variable = Variable(
                lambda index, each=each: each[index].values,  # type: ignore[misc]
                each.shape,
                each.dims,
                text(each.attrs.get("units", each.attrs.get("unit"))),
                tuple(word for word in words if word and word != name),
                is_quantify,
            )
            dataset.add(f"{folder}/{name}".strip("/"), variable, each.dtype)
    return dataset


def text(attribute: Any) -> str:
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    return attribute.strip('"') if isinstance(attribute, str) else ""


def _options() -> dict[str, Any]:
    """A delay in "microseconds" stays that number, unless xarray itself wrote it as a duration."""
    durations = library("xarray.coders").CFTimedeltaCoder(decode_via_units=False)
    return {"decode_timedelta": durations, "cache": False}


def _gathered(variables: dict[str, Any]) -> dict[str, Any]:
    """Points that are on no grid are stored as indices into one (CF's compression by gathering)."""
    for points in list(variables.values()):
        if names := text(points.attrs.get("compress")).split():
            indices = np.unravel_index(points.values, [variables[name].size for name in names])
            for name, index in zip(names, indices, strict=True):
                variables[name] = variables[name][
                    type(points)(points.dims, index).to_base_variable()
                ]
    return variables
