"""Touchstone files, of any number of ports: by their S-parameters' names, or as a plain table."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.datasets.formats import reading
from nextshot.adapters.files.extras import library
from nextshot.adapters.recordings.lines import Line

_OPTIONS = re.compile(
    r"#(\s*([kmg]?hz|[syzgh]|db|ma|ri|r(\s*[-+.\de]+)+)\b)+\s*(!.*)?", re.IGNORECASE
)
_FORM = re.compile(r"\b(db|ma|ri)\b", re.IGNORECASE)
# A channel that the config gives no column goes by its own name.
_PARAMETER = re.compile(r"[Ss](\d\d|\d+_\d+)|value|I")
_NUMBERS = re.compile(r"\s*[-+.\d]")


def is_touchstone(texts: Iterable[str]) -> bool:
    return any(len(x) < 200 and _FORM.search(x) and _OPTIONS.fullmatch(x) for x in texts)


def names_a_parameter(names: Iterable[str]) -> bool:
    return any(map(_PARAMETER.fullmatch, names))


def joined(lines: Iterable[Line]) -> Iterator[Line]:
    """One line for each frequency. A line that goes on has only pairs, with no frequency."""
    held: Line | None = None
    for line in lines:
        data = line.text.partition("!")[0]
        if not _NUMBERS.match(data):
            if not held and not data.lstrip().startswith("["):
                yield line
        elif held and len(data.split()) % 2 == 0:
            held = Line(held.number, f"{held.text} {data}", line.ended)
        else:
            yield from [held] if held else []
            held = line._replace(text=data)
    yield from [held] if held else []


def read_parameters(lines: Sequence[Line]) -> Dataset:
    """`frequency` in hertz, and the complex S21, which with over nine ports is S2_1."""
    text = io.StringIO("".join(f"{line.text}\n" for line in lines))
    first = next((x.text for x in joined(lines) if _NUMBERS.match(x.text)), "")
    is_second = any(line.text.lower().startswith("[version]") for line in lines)
    text.name = "file.ts" if is_second else f"file.s{math.isqrt(len(first.split()) // 2)}p"
    parser = library("skrf.io.touchstone").Touchstone
    with reading("Touchstone"):
        frequencies, matrices = parser(text).get_sparameter_arrays()
    ports = range(matrices.shape[1])
    joint = "_" * (len(ports) > 9)
    arrays = {f"S{i + 1}{joint}{j + 1}": matrices[:, i, j] for i in ports for j in ports}
    dataset = Dataset.of({"frequency": frequencies, **arrays})
    dataset.variables["frequency"] = replace(
        dataset.variables["frequency"], unit="Hz", aliases=("f", "freq")
    )
    return dataset
