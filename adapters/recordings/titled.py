"""One table of a text that has several, chosen by the title above it."""

import re
from collections.abc import Iterable, Iterator

from nextshot.adapters.recordings.cells import is_comment, uncomment
from nextshot.adapters.recordings.layout import STARTS_WITH_NUMBER
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.names import normalised
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

MARKED_TITLE = re.compile(r'\s*("[^"]+"|\[[^\[\]]+\])\s*')


def table_under(lines: Iterable[Line], title: str, skips: Skips) -> Iterator[Line]:
    """It ends at the next title in quotes or brackets, or at words that follow a blank line."""
    start = end = None
    has_rows = after_blank = False
    for line in lines:
        if _bare(line.text) == _bare(title):
            if start is not None:
                raise InputError(f"lines {start} and {line.number} have that title; split the file")
            start = line.number
        elif start is not None and end is None:
            is_row = bool(STARTS_WITH_NUMBER.match(line.text))
            is_words = bool(line.text.strip()) and not is_row and not is_comment(line.text)
            if has_rows and is_words and (after_blank or MARKED_TITLE.fullmatch(line.text)):
                end = line.number
                skips.notices.append(f"the table {quote(title)} ends before line {end}")
                continue
            has_rows = has_rows or is_row
            after_blank = not line.text.strip()
            yield line
    if start is None:
        raise InputError(
            f"this is text, with no runs, sheets or groups, and no table titled {quote(title)}"
        )


def _bare(title: str) -> str:
    return normalised(uncomment(title[:200]).strip('"[]:,; \t')).lower()
