"""One scan of a SPEC file, as the lines of a plain table.

A scan starts at `#S NUMBER COMMAND`. Its `#L` line names the columns, two spaces apart, since a
name may hold one. A line that starts with `@` is a spectrum, which a backslash continues.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from nextshot.adapters.datasets.runs import choose_run
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.algorithms.errors import InputError

_LONGEST_TITLE = 60
_SCAN = re.compile(r"#S\s+(\d+)(\s.*|$)")
_LABELS = re.compile(r"#L\s+\d*[^\W\d]")  # and not a remark such as "#L 10 mm"
_EPOCH = re.compile(r"#E \d{9,}")


def is_spec(texts: Sequence[str]) -> bool:
    """By a file's first lines: the file's name and epoch, or else the head of a scan."""
    has_scan = any(map(_SCAN.match, texts)) and any(map(_LABELS.match, texts))
    return has_scan or (texts[0].startswith("#F ") and any(map(_EPOCH.fullmatch, texts)))


def read_scan(lines: Iterable[Line], wanted: str | None, skips: Skips) -> Iterator[Line]:
    """Scans that share a number are told apart as 7.1, 7.2 and so on."""
    seen = Counter[str]()
    titles: dict[str, str] = {}
    scan: list[Line] = []
    is_wanted = False
    for line in lines:
        if found := _SCAN.match(line.text):
            number = found[1]
            seen[number] += 1
            titles[f"{number}.{seen[number]}"] = repr(" ".join(found[2].split())[:_LONGEST_TITLE])
            is_wanted = wanted in (None, "last", number, f"{number}.{seen[number]}")
            scan = [] if is_wanted else scan
        elif is_wanted:
            scan.append(line)
    if wanted not in titles:
        once = {f"{number}.1": number for number, count in seen.items() if count == 1}
        titles = {once.get(key, key): title for key, title in titles.items()}
        if repeats := {x: title for x, title in titles.items() if x.startswith(f"{wanted}.")}:
            choose_run(repeats, None, "scan")
        wanted = choose_run(titles, wanted, "scan")
    return _as_table(scan, f"scan {wanted}", skips)


def _as_table(scan: list[Line], label: str, skips: Skips) -> Iterator[Line]:
    header = next((line for line in scan if line.text.startswith("#L ")), None)
    rows = {line: line.text.split() for line in _points(scan)}
    if header is None or not rows:
        raise InputError(f"{label} has no points")
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    names = re.split(r"\s{2,}|\t", header.text[3:].strip())
    if len(names) != width:  # some programs leave only one space
        names = header.text[3:].split()
    if len(names) != width:
        raise InputError(f"the names on line {header.number} do not fit rows of {width} numbers")
    for line in [line for line, cells in rows.items() if len(cells) != width]:
        reason = f"it has {len(rows.pop(line))} cells where the other rows have {width}"
        skips.add(Skip.UNREADABLE, line.number, reason)
    # SPEC writes the main detector twice, and a name that is there twice could not be chosen.
    columns = list(zip(names, *rows.values(), strict=True))
    names = [f"{x[0]} (again)" if x in columns[:i] else x[0] for i, x in enumerate(columns)]
    yield header._replace(text="\t".join(names))
    yield from (line._replace(text="\t".join(cells)) for line, cells in rows.items())


def _points(scan: list[Line]) -> Iterator[Line]:
    is_continued = False
    for line in scan:
        text = line.text.strip()
        is_spectrum = is_continued or text.startswith("@")
        is_continued = is_spectrum and text.endswith("\\")
        if text and not is_spectrum and not text.startswith("#"):
            yield line
