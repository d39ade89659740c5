"""The names in a header line, lined up with the columns of the rows beneath it."""

import re
from collections.abc import Iterator, Sequence

from nextshot.adapters.recordings.cells import DELIMITERS, SPACES, split, trimmed, uncomment
from nextshot.adapters.recordings.names import find_name
from nextshot.adapters.recordings.numbers import is_datum
from nextshot.adapters.recordings.shape import Shape

_LABEL = re.compile(r"\s*([A-Za-z ]+[:=]|;+)\s+")  # as in "Columns: t y" and "; t y"
_UNIT = r"(?: ?\([^)]*\)| ?\[[^\]]*\])*"


def cuts(text: str, known: Sequence[str]) -> Iterator[list[str]]:
    """Every way to cut a header. It need not share its rows' delimiter, and names hold spaces."""
    text = uncomment(text)
    label = _LABEL.match(text)
    phrases = "".join(rf"{re.escape(name)}(?!\S)|" for name in sorted(known, key=len, reverse=True))
    for rest in [text, text[label.end() :]] if label else [text]:
        yield from (trimmed(split(rest.strip(), delimiter)) for delimiter in DELIMITERS)
        yield re.split(r"\s{2,}", rest.strip())
        yield re.findall(rf"{phrases}[^\s(\[]+{_UNIT}", rest)


def holds_all(names: Sequence[str], known: Sequence[str]) -> bool:
    return all(find_name(name, names) for name in known)


def align(text: str, shape: Shape, known: Sequence[str]) -> list[str] | None:
    """A name for each column, with all of `known` among them, if the line gives that."""
    candidates = [_over_dates(names, shape) for names in cuts(text, known)]
    candidates = [names for names in candidates if len(names) == shape.width]
    if shape.delimiter != SPACES:
        # The rows' own delimiter keeps empty names in place, and may name columns that are empty.
        own = split(uncomment(text), shape.delimiter)
        marker_only = uncomment(text) != text and not own[0] and is_datum(shape.example[0])
        if len(trimmed(own)) == shape.width + 1 and (marker_only or own[0].endswith(":")):
            own = own[1:]
        if not any(map(is_datum, shape.example[len(own) :])):
            candidates.insert(0, own)
    return next((names for names in candidates if holds_all(names, known)), None)


def _over_dates(names: list[str], shape: Shape) -> list[str]:
    """Where a space parts a date from its time of day, one name may stand over both."""
    if shape.delimiter != SPACES or len(names) + len(shape.clocks) != shape.width:
        return names
    names = list(names)
    for index in shape.clocks:
        names.insert(index, "")
    return names
