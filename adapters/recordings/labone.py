"""The CSV that Zurich Instruments' LabOne saves of a sweep, in which each row is a quantity.

A row is `chunk;timestamp;size;fieldname;` and then `size` numbers. A chunk is one sweep.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.datasets.runs import choose_run
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.numbers import to_number
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_HEADER = re.compile(r"chunk([;,\t])timestamp\1size\1fieldname")
_ROW = re.compile(
    r"(?P<chunk>\d+)([;,\t])\d+\2(?P<size>\d+)\2(?P<name>[A-Za-z][\w/]*)\2(?P<rest>.*)"
)


def is_labone(texts: Sequence[str]) -> bool:
    """By its header, or else by rows of several names that each state their own length."""
    if any(map(_HEADER.match, texts)):
        return True
    rows = [found for each in texts if (found := _ROW.match(each))]
    is_sized = all(1 < int(row["size"]) == len(_cells(row)) for row in rows)
    return len(rows) == len(texts) and is_sized and len({row["name"] for row in rows}) > 1


def read_sweep(lines: Iterable[Line], wanted: str | None) -> Dataset:
    chunks: dict[str, dict[str, Variable]] = {}
    for line in lines:
        if row := _ROW.match(line.text.strip()):
            fields = chunks.setdefault(row["chunk"], {})
            is_repeated = row["name"] in fields
            fields[row["name"]] = (
                Variable.unreadable("is in its chunk twice") if is_repeated else _field(row)
            )
        elif chunks and line.text.strip() and not _HEADER.match(line.text):
            raise InputError(f"line {line.number}: {quote(line.text)} is not a field of a sweep")
    return Dataset(chunks[choose_run(dict.fromkeys(chunks, ""), wanted, "sweep")])


def _cells(row: re.Match[str]) -> list[str]:
    return row["rest"].rstrip(row[2]).split(row[2])


def _field(row: re.Match[str]) -> Variable:
    cells = _cells(row)[: int(row["size"])]  # shorter sweeps are padded to the longest
    try:
        numbers = np.array([to_number(cell.strip(), ".") for cell in cells], float)
    except ValueError:
        return Variable.unreadable("holds text, where numbers are needed")
    return Variable(numbers.__getitem__, numbers.shape)
