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


def read_sheet_lines(path: Path, name: str | None) -> Iterator[Line]:
    """A cell with a formula has the value that it had when it was saved."""
    load = library("openpyxl").load_workbook
    with (
        reading("a workbook"),
        path.open("rb") as file,
        closing(load(file, read_only=True, data_only=True)) as workbook,
    ):
        sheets = {each.title: each for each in workbook.worksheets}
        for each in sheets.values():
            each.reset_dimensions()  # some programs state too few rows
        filled = [title for title, each in sheets.items() if any(map(any, each.values))]
        if (name is None and len(filled) > 1) or (name is not None and name not in sheets):
            cause = "choose a sheet" if name is None else f"there is no sheet {quote(name)}; choose"
            raise InputError(f"{cause} with --sheet from {', '.join(map(repr, filled))}")
        for title in filled if name is None else [name]:
            for number, row in enumerate(sheets[title].values, 1):
                yield Line(number, "\t".join(map(_cell, row)))


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        return f"{value:.17e}"  # so that no 1.234 can be taken for 1234
    if isinstance(value, int):
        return str(int(value))
    return " ".join(str(value or "").replace('"', "'").split())
