"""What an array's attributes say of its numbers, by the CF conventions of netCDF and xarray.

Plain HDF5 files often borrow them. A cell is missing if it equals `_FillValue` or `missing_value`,
or lies outside `valid_range`. The others are `scale_factor` * stored + `add_offset`, and may then
be dates or durations. Variables are decoded one by one, so that an odd one spoils no other.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Variable
from nextshot.adapters.files.extras import library
from nextshot.adapters.files.text import FALLBACK

# What the netCDF library leaves in a cell that was never written, by the type of the cell.
_NETCDF_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_PACKING = ("scale_factor", "add_offset")


def text(attribute: Any) -> str:
    """The words of an attribute, however they were stored; empty if it holds none."""
    if isinstance(attribute, np.ndarray | list) and np.size(attribute) == 1:
        attribute = np.ravel(attribute)[0]
    if isinstance(attribute, str):  # h5py escapes the bytes that are not UTF-8
        attribute = attribute.encode(errors="surrogateescape")
    return attribute.decode(errors=FALLBACK).strip('"\0 ') if isinstance(attribute, bytes) else ""


def stated_unit(attributes: Mapping[Any, Any]) -> str:
    units = (text(attributes.get(key)) for key in ("units", "unit", "Units", "Unit"))
    return next(filter(None, units), "")


def labelled(variable: Variable, name: str, attributes: Mapping[str, Any]) -> Variable:
    """With its unit, and the other names that the file shows for it."""
    words = (text(attributes.get(key)) for key in ("name", "long_name"))
    aliases = tuple(word for word in words if word and word != name)
    return replace(variable, unit=stated_unit(attributes), aliases=aliases)


def with_netcdf_fill(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """A netCDF variable that states no fill value has that of its type."""
    default = _NETCDF_FILLS.get(dtype.str[1:])
    return ({} if default is None else {"_FillValue": default}) | dict(attributes)


def decoded(stored: Variable, dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> Variable:
    """The numbers that the stored ones stand for."""
    if dtype.kind not in "iuf":
        return stored
    variable = stored.then(lambda block: _unpacked(block, attributes))
    unit = stated_unit(attributes)
    if text(attributes.get("dtype")).startswith("timedelta64"):  # as xarray marks a duration
        return _as_times(variable, {"units": unit, "dtype": "timedelta64[ns]"})
    if " since " not in unit:
        return variable
    try:
        return _as_times(variable, {"units": unit})
    except ValueError:  # it counts from no date, as in "seconds since start"
        return replace(variable, unit=unit.partition(" since ")[0])


def _unpacked(block: Any, attributes: Mapping[str, Any]) -> Any:
    cells = np.asarray(np.ma.getdata(block))
    missing = np.ma.getmaskarray(block).copy()
    stored_type = cells.dtype
    if text(attributes.get("_Unsigned")).lower() == "true" and stored_type.kind == "i":
        cells = cells.view(stored_type.str.replace("i", "u"))

    def stated(key: str) -> Any:
        """An attribute's numbers, rounded as the cells were so that the two can be equal."""
        numbers = np.ravel(attributes.get(key, []))
        if numbers.dtype.kind not in "iuf":
            return np.array([])
        with np.errstate(all="ignore"):
            rounded = numbers.astype(stored_type)
        # As in the netCDF4 library, a number that no cell could hold says nothing.
        fits = stored_type.kind == "f" or np.array_equal(rounded, numbers)
        return rounded.view(cells.dtype) if fits else np.array([])

    for fill in (*stated("_FillValue"), *stated("missing_value")):
        missing |= cells == fill
    for lowest in (*stated("valid_min"), *stated("valid_range")[:1]):
        missing |= cells < lowest
    for highest in (*stated("valid_max"), *stated("valid_range")[1:]):
        missing |= cells > highest
    if any(key in attributes for key in _PACKING):
        scale = _number(attributes, "scale_factor", 1.0)
        cells = cells.astype(float) * scale + _number(attributes, "add_offset", 0.0)
    return np.ma.masked_array(cells, missing)


def _number(attributes: Mapping[str, Any], key: str, default: float) -> float:
    numbers = np.ravel(attributes.get(key, default))
    if numbers.size != 1 or numbers.dtype.kind not in "iuf":
        raise ValueError(f"an array's {key} is not one number")
    return float(numbers[0])


def _as_times(variable: Variable, attributes: dict[str, str]) -> Variable:
    """Dates or durations, by xarray. ValueError if it cannot tell what the unit means."""
    xarray = library("xarray")
    coders = library("xarray.coders")

    def decode(block: Any) -> Any:
        counts = xarray.Dataset({"times": ("cell", np.ma.filled(block, 0).ravel(), attributes)})
        times = xarray.decode_cf(
            counts,
            decode_times=coders.CFDatetimeCoder(use_cftime=False, time_unit="us"),
            decode_timedelta=True,
        )["times"].values
        return np.ma.masked_array(times.reshape(np.shape(block)), np.ma.getmaskarray(block))

    decode(np.zeros(1))
    return replace(variable.then(decode), unit="")
