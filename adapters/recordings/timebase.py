"""Oscilloscopes save no times, but a `Start` and an `Increment` above the rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from nextshot.adapters.recordings.columns import ROW, Columns
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.names import find_name, without_unit
from nextshot.adapters.recordings.numbers import is_number, to_number
from nextshot.adapters.recordings.skips import Skips

_LINES = 40


def with_timebase(columns: Columns, sample: Sequence[Line], skips: Skips) -> Columns:
    """Time goes to the one setting that has no column, or whose column only counts the rows."""
    lines = [
        [x.strip(' "#') for x in re.split(r"[:=]? *[,;\t]|[:=]", line.text[:2000])]
        for line in sample[:_LINES]
    ]
    start, increment = (_stated(name, lines) for name in ("start", "increment"))
    if start is None or increment is None:
        return columns
    # The line beneath the names has "Sequence" in place of a unit.
    counters = [
        (above[index], index + 1)
        for above, below in pairwise(lines)
        for index in find_name("Sequence", below[: len(above)])
    ]
    takers = [
        key
        for key, column in columns.required.items()
        if key in columns.knobs
        and (
            (column == key and not any(find_name(key, each) for each in lines))
            # A setting whose range holds the counts has asked for those.
            or (
                counters
                and column in counters[0]
                and columns.knobs[key].bounds[1] < len(sample) / 2
            )
        )
    ]
    if len(takers) != 1:
        return columns
    skips.notices.append(f"{takers[0]} is {start:g} + {increment:g} times the row's index")
    index = f"column({counters[0][1]})" if counters else ROW
    return columns.computing(takers[0], f"{start!r} + {increment!r}*{index}")


def _stated(name: str, lines: list[list[str]]) -> float | None:
    """The number after that word, or else beneath it."""
    for cells, below in pairwise([*lines, []]):
        for index, cell in enumerate(cells):
            if without_unit(cell).lower() == name:
                for each in filter(
                    is_number, cells[index + 1 : index + 2] + below[index : index + 1]
                ):
                    return to_number(each, ".")
    return None
