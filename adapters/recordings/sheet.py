"""Entries as CSV: a row each, with a column for every setting and channel.

Numbers and traces are written as JSON. Text that an instrument chose is escaped as JSON would
escape it, and guarded so that no spreadsheet runs it as a formula or turns it into a number.
"""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.recordings.lines import MAX_LINE_LENGTH, Line
from nextshot.adapters.recordings.records import (
    VERSION_KEY,
    Record,
    from_fields,
    load_json,
    to_fields,
)
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.algorithms.errors import InputError, MeasurementError

_FIELDS = ("run", "seq", "settings", "value", "shots", "sigma", "time")
_LAST = ("extra", "command", "arrived", "seed", VERSION_KEY)
_TEXT = ("run", "command")
_GUARD = "'"
_EXACT_DIGITS = 15  # a spreadsheet rounds a longer integer


def is_sheet(header: str) -> bool:
    return re.findall(r"\w+", header)[-len(_LAST) :] == list(_LAST)


def sheet_columns(entries: Iterable[Entry]) -> list[str]:
    """The columns that these entries fill."""
    used = dict.fromkeys(name for entry in entries for name in _cells(entry, 0))
    return [name for field in _FIELDS for name in used if name.split(".")[0] == field] + [*_LAST]


def write_sheet(entries: Iterable[Entry], seed: int, columns: list[str]) -> Iterator[str]:
    yield csv_line(columns)
    for entry in entries:
        cells = _cells(entry, seed)
        yield csv_line(cells.get(name, "") for name in columns)


def read_sheet(lines: Iterator[Line], skips: Skips) -> Iterator[Record]:
    csv.field_size_limit(MAX_LINE_LENGTH)  # a trace is one cell
    header = next(line for line in lines if line.text.strip())
    columns = _split(header.text)
    if VERSION_KEY not in columns:
        raise InputError("this export was saved again with another delimiter; use the original")
    for line in lines:
        if line.text.strip(", \t") and line.text != header.text:
            try:
                yield from_fields(line.number, _fields(columns, _split(line.text)))
            except MeasurementError as error:
                skips.add(Skip.UNREADABLE, line.number, str(error))


def _cells(entry: Entry, seed: int) -> dict[str, str]:
    cells, extra = {}, {}
    for key, value in to_fields(entry, seed).items():
        if key in _TEXT:
            cells[key] = text_cell(value)
        elif key == "extra" or key not in _FIELDS + _LAST:
            extra[key] = value
        elif isinstance(value, dict):
            cells |= {f"{key}.{_json(name)[1:-1]}": _json(each) for name, each in value.items()}
        else:
            is_long = isinstance(value, int) and value >= 10**_EXACT_DIGITS
            cells[key] = (_GUARD if is_long else "") + _json(value)
    return cells | ({"extra": _json(extra)} if extra else {})


def _fields(columns: list[str], cells: list[str]) -> dict[str, Any]:
    if len(cells) != len(columns) or not cells[-1]:
        raise MeasurementError(f"it does not fill the {len(columns)} columns of the header")
    fields: dict[str, Any] = {}
    for column, cell in zip(columns, cells, strict=True):
        if not cell:
            continue
        text = cell.removeprefix(_GUARD)
        value = load_json(f'"{text}"' if column in _TEXT else text)
        key, dot, name = column.partition(".")
        if dot and isinstance(table := fields.setdefault(key, {}), dict):
            table[load_json(f'"{name}"')] = value
        elif column in fields or dot:
            raise MeasurementError(f"{key} is given twice")
        else:
            fields[column] = value
    extra = fields.pop("extra", {})
    if not isinstance(extra, dict):
        raise MeasurementError("extra should be a JSON object")
    return extra | fields


def _json(value: object) -> str:
    # Where lists are parted by semicolons, a spreadsheet would start a cell at one.
    return json.dumps(value).replace(";", r"\u003b")


def text_cell(text: str) -> str:
    escaped = _json(text)[1:-1]
    return escaped if escaped[:1].isalpha() else _GUARD + escaped


def csv_line(cells: Iterable[str]) -> str:
    quoted = ('"' + c.replace('"', '""') + '"' if "," in c or '"' in c else c for c in cells)
    return ",".join(quoted) + "\n"


def _split(text: str) -> list[str]:
    try:
        return next(csv.reader([text]))
    except csv.Error as error:
        raise MeasurementError(f"it is not CSV ({error})") from None
