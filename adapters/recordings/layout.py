"""Finds the table in the first lines of a file, knowing nothing of who wrote it.

The commonest pattern of numbers gives the delimiter and the shape of a row. If the config names
columns, the header is the line that holds those names, and all above it is preamble. If it gives
only positions, the table starts at the first run of rows of that shape.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from nextshot.adapters.recordings.cells import (
    SPACES,
    is_comment,
    likeliest_delimiter,
    split,
    split_row,
)
from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.header import align, cuts, holds_all
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.names import find_name, normalised
from nextshot.adapters.recordings.numbers import is_datum, is_number, is_word
from nextshot.adapters.recordings.shape import Shape
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote, suggest

STARTS_WITH_NUMBER = re.compile(r'[\s,;"]*[+-]?\.?[0-9]')
_SOLID_RUN = 3  # fewer lines of numbers than this, with text after them, may be preamble
_HEADER_REACH = 5
_MAX_HEADERS_TRIED = 10
_MAX_LISTED = 30


@dataclass(frozen=True)
class Layout:
    shape: Shape
    header: Line | None
    names: list[str]
    start: int  # the index, among the lines given, of the first that may be a row
    doubtful: list[Line]  # lines before that which would pass for rows


def find_layout(lines: Sequence[Line], columns: Columns) -> Layout:
    layout = _by_name(lines, columns.names) if columns.names else None
    if layout:
        return layout
    layout = _by_position(lines)
    if columns.names:
        raise InputError(_why_no_header(lines, columns, layout))
    _refuse_lone_decimal_commas(lines, columns, layout)
    return layout


def describe_columns(layout: Layout) -> str:
    """The columns that were found, for the end of a message."""
    cells = layout.names or layout.shape.example
    listed = ", ".join(f"{i} {cell[:60]!r}" for i, cell in enumerate(cells[:_MAX_LISTED], 1))
    more = f" and {len(cells) - _MAX_LISTED} more" if len(cells) > _MAX_LISTED else ""
    if layout.header:
        return f"the columns on line {layout.header.number} are {listed}{more}"
    return f"no header was found, and a row's columns are like {listed}{more}"


def _by_name(lines: Sequence[Line], known: list[str]) -> Layout | None:
    for index in _naming(lines, known):
        shape = Shape.commonest(_first_table(lines[index + 1 :]))
        if shape and not align(lines[index].text, shape, known):
            shape = shape.as_one_column()
        if not shape or not align(lines[index].text, shape, known):
            continue
        first = next((i for i in range(index + 1, len(lines)) if _is_row(lines[i], shape)), None)
        if first is None:
            continue
        # A preamble may mention the names too: take the last line, preferring a plain one.
        headers = [
            (not is_comment(lines[i].text), i, names)
            for i in range(index, first)
            if (names := align(lines[i].text, shape, known))
        ]
        _, last, names = max(headers)
        start = last + 1
        if is_comment(lines[last].text):
            return replace(_starting(lines, shape, start), header=lines[last], names=names)
        # A line of units may follow the header.
        if start < first and not any(map(is_datum, split(lines[start].text, shape.delimiter)[:2])):
            start += 1
        return Layout(shape, lines[last], names, start, [])
    return None


def _naming(lines: Sequence[Line], known: list[str]) -> list[int]:
    """The first few lines that hold every name."""
    found = (
        index
        for index, line in enumerate(lines)
        if _may_name(line.text, known) and any(holds_all(c, known) for c in cuts(line.text, known))
    )
    return list(islice(found, _MAX_HEADERS_TRIED))


def _may_name(text: str, known: list[str]) -> bool:
    folded = normalised(text).lower()
    return all(normalised(name).lower() in folded for name in known)


def _first_table(lines: Sequence[Line]) -> Sequence[Line]:
    """The lines up to the first break after a solid run of numbers, lest a later table outvote."""
    run = 0
    for index, line in enumerate(lines):
        if STARTS_WITH_NUMBER.match(line.text):
            run += 1
        elif run >= _SOLID_RUN and line.text.strip() and not likeliest_delimiter(line.text):
            return lines[:index]
    return lines


def _by_position(lines: Sequence[Line]) -> Layout:
    shape = Shape.commonest(lines)
    if not shape:
        raise InputError("no rows of numbers were found" if lines else "the file is empty")
    return _starting(lines, shape, 0)


def _starting(lines: Sequence[Line], shape: Shape, earliest: int) -> Layout:
    """The table that begins at the first solid run of rows, or at the header above that."""
    runs = _runs(lines, shape, earliest)
    solid = min(_SOLID_RUN, max(map(len, runs)))
    start = next(run[0] for run in runs if len(run) >= solid)
    above = [i for i in range(start) if lines[i].text.strip()]
    header, names = None, []
    for index in reversed(above[-_HEADER_REACH:]):
        if shape.is_heading(found := align(lines[index].text, shape, []) or []):
            header, names = index, found
            break
    beneath = [i for i in above if header is not None and i > header]
    if beneath and not is_comment(lines[header or 0].text) and _is_row(lines[beneath[0]], shape):
        start = max(beneath[0], earliest)  # the first rows were cut off by a damaged one
    near = beneath if header is not None else above[-1:]
    doubtful = [
        lines[i]
        for i in range(earliest, start)
        if _starts_like_row(lines[i], shape) or (i in near and _may_be_damaged_row(lines[i], shape))
    ]
    return Layout(shape, None if header is None else lines[header], names, start, doubtful)


def _may_be_damaged_row(line: Line, shape: Shape) -> bool:
    cells = split_row(line.text, shape.delimiter)
    return len(cells) == shape.width and any(map(is_datum, cells))


def _runs(lines: Sequence[Line], shape: Shape, earliest: int) -> list[list[int]]:
    """The indices of rows that follow each other with no text between."""
    runs: list[list[int]] = [[]]
    for index in range(earliest, len(lines)):
        cells = split_row(lines[index].text, shape.delimiter)
        if _is_row(lines[index], shape):
            runs[-1].append(index)
        elif any(map(is_word, cells)) and runs[-1]:
            runs.append([])
    return runs


def _is_row(line: Line, shape: Shape) -> bool:
    cells = split_row(line.text, shape.delimiter)
    return _starts_like_row(line, shape) and shape.is_typical(cells)


def _starts_like_row(line: Line, shape: Shape) -> bool:
    """Whether a line has numbers, and no words, where the rows have their numbers."""
    cells = split_row(line.text, shape.delimiter)
    above = [cell for cell, usual in zip(cells, shape.example, strict=False) if is_datum(usual)]
    return any(map(is_datum, above)) and not any(map(is_word, above))


def _refuse_lone_decimal_commas(lines: Sequence[Line], columns: Columns, layout: Layout) -> None:
    rows = [line for line in lines[layout.start :] if _is_row(line, layout.shape)]
    if (
        list(columns.required.values()) == [1]
        and layout.header is None
        and layout.shape.as_one_column()
        and all(is_number(row.text.strip()) for row in rows)
    ):
        raise InputError(
            f"line {rows[0].number}: {quote(rows[0].text)} is either two columns or one with a "
            "decimal comma; add a header line, and give the column by its name"
        )


def _runs_across(lines: Sequence[Line], known: list[str]) -> Line | None:
    """The first line that has one of the names, and then nothing but a run of numbers."""
    for line in lines:
        cells = split_row(line.text, likeliest_delimiter(line.text) or SPACES)
        for index in (index for name in known for index in find_name(name, cells)):
            rest = cells[index + 1 :]
            if len(rest) >= _SOLID_RUN and not any(map(is_word, rest)):
                return line
    return None


def _why_no_header(lines: Sequence[Line], columns: Columns, layout: Layout) -> str:
    if across := _runs_across(lines, columns.names):
        return (
            f"line {across.number}: the numbers follow their name along the row, where a column "
            "is needed; transpose the table, or load it in Python and use fit"
        )
    if naming := _naming(lines[: layout.start], columns.names):
        return (
            f"the names on line {lines[naming[-1]].number} do not line up with the "
            f"{layout.shape.width} cells of the rows, such as {quote(layout.shape.example)}; if "
            "numbers hold commas, save them with points, or else give positions under "
            "[streams.NAME.columns]"
        )
    key, name = next(
        (key, name)
        for key, name in columns.required.items()
        if isinstance(name, str)
        and (not find_name(name, layout.names) or name == columns.names[-1])
    )
    hint = suggest(name, layout.names)
    return (
        f"no column is named {name!r}{f' ({hint})' if hint.endswith('?') else ''}: "
        f"{describe_columns(layout)}; give {columns.label(key)} a name or a position under "
        "[streams.NAME.columns]"
    )
