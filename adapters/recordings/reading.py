"""The records of any text. Its content, not its name, tells what kind it is."""

from collections.abc import Callable, Iterator
from itertools import chain, dropwhile

from nextshot.adapters.recordings import touchstone
from nextshot.adapters.recordings.cells import is_comment
from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.grid import read_grid
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.records import Record, read_json_lines
from nextshot.adapters.recordings.sheet import is_sheet, read_sheet
from nextshot.adapters.recordings.skips import Skips
from nextshot.adapters.recordings.table import read_table
from nextshot.algorithms.errors import InputError

_LINES_TO_TELL, _MOST_LINES = 20, 20_000
_LONGEST_ROW = 2**17  # characters; to find the layout of longer ones would take minutes


def read_records(
    lines: Iterator[Line], columns: Callable[[], Columns], skips: Skips
) -> Iterator[Record]:
    """`columns` is called only for a plain table, so no other file is refused on its account."""
    lines = dropwhile(lambda line: not line.text.strip(), lines)
    start = []
    for line in lines:  # a Touchstone file may open with any number of remarks
        start.append(line)
        if len(start) >= (_MOST_LINES if line.text.startswith("!") else _LINES_TO_TELL):
            break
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
    if len(start) < _LINES_TO_TELL and (longest := max(map(len, plain), default=0)) > _LONGEST_ROW:
        raise InputError(
            f"it has a line of {longest:,} characters, and too few lines to be a table; write "
            "each reading on a line of its own, or save the arrays with numpy.savez"
        )
    lines = (x._replace(text=x.text[:_LONGEST_ROW]) if is_comment(x.text) else x for x in lines)
    if not touchstone.is_touchstone(texts):
        return read_table(lines, columns(), skips)
    if touchstone.names_a_parameter((wanted := columns()).names):
        return read_grid(touchstone.read_parameters(list(lines)), wanted, skips, None)
    return read_table(touchstone.joined(lines), wanted, skips)
