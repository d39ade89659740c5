"""A sheet of an `.xlsx` workbook, as the lines of a table."""

from collections.abc import Iterator
from contextlib import closing
from datetime import date, time
from pathlib import Path
from typing import Any

from nextshot.adapters.datasets.formats import reading
from nextshot.adapters.files.extras import library
from nextshot.adapters.recordings.lines import Line
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_NO_RESULT = "formula with no saved result"  # a message then quotes this as the cell's text


def read_sheet_lines(path: Path, name: str | None) -> Iterator[Line]:
    """A cell with a formula has the result that was saved with it."""
    load = library("openpyxl").load_workbook
    with (
        reading("a workbook"),
        path.open("rb") as file,
        closing(load(file, read_only=True, data_only=True)) as workbook,
        closing(load(file, read_only=True)) as with_formulas,
    ):
        sheets = {each.title: each for each in workbook.worksheets}
        for each in sheets.values():
            each.reset_dimensions()  # some programs state too few rows
        filled = [title for title, each in sheets.items() if any(map(any, each.values))]
        if (name is None and len(filled) > 1) or (name is not None and name not in sheets):
            cause = "choose a sheet" if name is None else f"there is no sheet {quote(name)}; choose"
            raise InputError(f"{cause} with --sheet from {', '.join(map(repr, filled))}")
        for title in filled if name is None else [name]:
            uncalculated = _uncalculated(with_formulas[title], sheets[title])
            for number, row in enumerate(sheets[title].values, 1):
                cells = [
                    _NO_RESULT if (number, column) in uncalculated else _cell(value)
                    for column, value in enumerate(row, 1)
                ]
                yield Line(number, "\t".join(cells))


def _uncalculated(formulas: Any, results: Any) -> set[tuple[int, int]]:
    """The rows and columns of formulas that no spreadsheet program has worked out.

    A script that writes a workbook leaves their results out, or else sets every one to 0.
    """
    formulas.reset_dimensions()
    places = {(x.row, x.column) for row in formulas.rows for x in row if x.data_type == "f"}
    if not places:
        return places
    saved = {
        (number, column): cell
        for number, row in enumerate(results.rows, 1)
        for column, cell in enumerate(row, 1)
        if (number, column) in places and cell.data_type == "n"
    }
    if len(saved) == len(places) and not any(cell.value for cell in saved.values()):
        return places
    return {place for place, cell in saved.items() if cell.value is None}


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        return f"{value:.17e}"  # so that no 1.234 can be taken for 1234
    if isinstance(value, int):
        return str(int(value))
    return " ".join(str(value or "").replace('"', "'").split())
