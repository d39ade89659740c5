"""The cells of an array of any type, as plain numbers or texts. A missing one is NaN, or empty."""

import math
import sys
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from nextshot.adapters.files.text import FALLBACK
from nextshot.adapters.recordings.dates import timestamp
from nextshot.adapters.recordings.numbers import is_missing
from nextshot.adapters.recordings.units import seconds_in
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_SECOND = np.timedelta64(1, "s")


def unmasked(array: Any) -> Any:
    """With NaN, NaT or None in place of each masked cell."""
    cells = np.asarray(np.ma.getdata(array))
    if not np.ma.is_masked(array):
        return cells
    if cells.dtype.kind in "fcmM":
        blank = np.array("NaT" if cells.dtype.kind in "mM" else np.nan, cells.dtype)
        return np.where(array.mask, blank, cells)
    return np.where(array.mask, np.array(None), cells.astype(object))


def as_texts(cells: Any) -> list[str]:
    return [_as_text(each) for each in cells.tolist()]


def as_numbers(cells: Any, key: str, unit: str = "") -> list[Any]:
    """A date is seconds since 1970. A duration has no unit of its own, so it is given in `unit`."""
    if cells.dtype.kind in "OSU":
        return [_as_number(each, key, unit) for each in cells.tolist()]
    if cells.dtype.kind == "M":
        cells = (cells - np.zeros((), cells.dtype)) / _SECOND
    elif cells.dtype.kind == "m":
        cells = _in_unit(cells, key, unit)
    if cells.dtype.kind not in "biufc":
        raise InputError(f"the array for {key} holds raw bytes, where numbers are needed")
    return list(cells.astype(complex if cells.dtype.kind == "c" else float).tolist())


def _as_text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors=FALLBACK)
    return "" if _is_blank(item) else str(item)


def _as_number(item: Any, key: str, unit: str) -> Any:
    if _is_blank(item):
        return math.nan
    if isinstance(item, datetime):
        return item.timestamp()
    if isinstance(item, timedelta | np.timedelta64):
        # Unlike Python's, pandas' durations have nanoseconds.
        duration: Any = getattr(item, "asm8", item)
        return float(_in_unit(np.timedelta64(duration), key, unit))
    if isinstance(item, str | bytes):
        words = _as_text(item)
        if is_missing(words):
            return math.nan
        if (seconds := timestamp(words)) is not None:
            return seconds
    elif isinstance(item, int) and abs(item) > sys.float_info.max:
        return math.inf
    elif isinstance(item, complex | np.complexfloating):
        return complex(item)
    elif isinstance(item, int | float | np.integer | np.floating | np.bool):
        return float(item)
    raise InputError(
        f"the array for {key} holds text or objects such as {quote(item)}, where numbers are needed"
    )


def _is_blank(item: Any) -> bool:
    if isinstance(item, float):
        return math.isnan(item)
    return item is None or type(item).__name__ in ("NAType", "NaTType")  # of pandas


def _in_unit(durations: Any, key: str, unit: str) -> Any:
    seconds = seconds_in(unit or "s")
    if seconds is None:
        raise InputError(f"the array for {key} holds durations, but the setting is in {unit}")
    # One division by a whole number of nanoseconds keeps 200 µs exactly 200.
    if nanoseconds := round(seconds * 1e9):
        return durations / np.timedelta64(nanoseconds, "ns")
    return durations / _SECOND / seconds
