"""The records of any recording. Its content, not its name, tells what kind it is."""

from collections.abc import Callable, Iterator
from itertools import chain, dropwhile, islice

from nextshot.adapters.recordings.cells import is_comment
from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.records import Record, read_json_lines
from nextshot.adapters.recordings.sheet import is_sheet, read_sheet
from nextshot.adapters.recordings.skips import Skips
from nextshot.adapters.recordings.table import read_table
from nextshot.algorithms.errors import InputError

_LINES_TO_TELL = 20


def read_records(
    lines: Iterator[Line], columns: Callable[[], Columns], skips: Skips
) -> Iterator[Record]:
    """`columns` is called only for a plain table, so no other file is refused on its account."""
    lines = dropwhile(lambda line: not line.text.strip(), lines)
    start = list(islice(lines, _LINES_TO_TELL))
    texts = [line.text.strip() for line in start if line.text.strip()]
    if not texts:
        raise InputError("the file is empty")
    plain = [text for text in texts if not is_comment(text)]
    lines = chain(start, lines)
    if is_sheet(texts[0]):
        return read_sheet(lines, skips)
    if texts[0].startswith("[{") or (texts[0] in ("[", "{") and '"value"' in "".join(texts)):
        raise InputError("this is one JSON document; write each measurement on a line of its own")
    if 2 * sum(text.startswith("{") for text in plain) >= len(plain) > 0:
        return read_json_lines(lines, skips)
    return read_table(lines, columns(), skips)
