"""Tells whether text among the rows is junk, the header again, or the start of another table."""

import re
from collections.abc import Sequence

from nextshot.adapters.recordings.cells import SPACES, is_comment, split, trimmed, uncomment
from nextshot.adapters.recordings.header import align
from nextshot.adapters.recordings.layout import Layout
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.titled import MARKED_TITLE

_TECHNICAL = re.compile(r"\w_\w|\(.+\)|\[.+\]")  # as in delay_s or Bias (V)


class Sections:
    """Is shown each line that has no numbers. `foreign` is the line that began another table."""

    def __init__(self, layout: Layout, preamble: Sequence[Line], known: list[str]) -> None:
        self.foreign: Line | None = None
        self._layout, self._shape, self._known = layout, layout.shape, known
        self._preamble = {self._words(line) for line in preamble if line.text.strip()}
        self._titles = {_uncounted(line) for line in preamble if line.text.strip()}
        self._title_marks = {x.text.strip()[0] for x in preamble if MARKED_TITLE.fullmatch(x.text)}
        self._last_blank = -1

    def repeated_header(self, line: Line) -> list[str] | None:
        """The names on `line`, if it is the header again, as in joined files; maybe reordered."""
        header = self._layout.header
        if header is None or is_comment(line.text) > is_comment(header.text):
            return None
        if self._known:
            names = align(line.text, self._shape, self._known)
        else:
            names = self._layout.names if self._words(line) == self._words(header) else None
        # A remark such as "y drifted" holds a name too, but not all of them.
        if not names or set(trimmed(names)) != set(trimmed(self._layout.names)):
            return None
        self.foreign = None
        return names

    def is_junk(self, line: Line) -> bool:
        """False for a blank line, and for one that repeats the preamble."""
        words = self._words(line)
        if not words:
            self._last_blank = self._last_blank if is_comment(line.text) else line.number
            return False
        if words in self._preamble:
            return False
        if self._opens_table(line, list(words)):
            self.foreign = self.foreign or line
        return True

    def _opens_table(self, line: Line, words: list[str]) -> bool:
        header, shape = self._layout.header, self._shape
        is_heading = len(words) > 1 and shape.is_heading(words)
        if is_comment(line.text):
            # Between spaces, any remark of the right length would pass for a heading.
            commented = header is not None and is_comment(header.text)
            return commented and is_heading and shape.delimiter != SPACES
        if self._last_blank == line.number - 1 or self._is_marked_title(line):
            return _uncounted(line) not in self._titles  # "Sweep 2" goes on from "Sweep 1"
        # A logger's "ERROR,timeout" has the form of a heading too, so it takes more than that.
        return is_heading and bool(
            _TECHNICAL.search(line.text)
            or set(words) & set(self._layout.names)
            or (header is None and self._preamble)
        )

    def _is_marked_title(self, line: Line) -> bool:
        """Whether it is in quotes or brackets, as a title above the first table was."""
        return bool(MARKED_TITLE.fullmatch(line.text)) and line.text.strip()[0] in self._title_marks

    def _words(self, line: Line) -> tuple[str, ...]:
        return tuple(trimmed(split(uncomment(line.text), self._shape.delimiter)))


def _uncounted(line: Line) -> str:
    return re.sub(r"[\d\s]", "", line.text)
