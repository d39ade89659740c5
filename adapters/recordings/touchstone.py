"""Touchstone files, of any number of ports: by their S-parameters' names, or as a plain table."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.datasets.formats import reading
from nextshot.adapters.files.extras import library
from nextshot.adapters.recordings.lines import Line
from nextshot.algorithms.errors import InputError

_OPTIONS = re.compile(
    r"#(\s*([kmg]?hz|[syzgh]|db|ma|ri|r(\s*[-+.\de]+)+)\b)+\s*(!.*)?", re.IGNORECASE
)
_FORM = re.compile(r"\b(db|ma|ri)\b", re.IGNORECASE)
# A channel that the config gives no column goes by its own name.
_PARAMETER = re.compile(r"[Ss](\d\d|\d+_\d+)|value|I")
_NUMBERS = re.compile(r"\s*[-+.\d]")
_TWO_PORT_ROW = 9  # numbers
_NOISE_ROW = 5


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
    rows = [each for each in joined(lines) if _NUMBERS.match(each.text)]
    count = math.isqrt(len(rows[0].text.split()) // 2) if rows else 0  # of ports
    with reading("Touchstone"):
        if any(line.text.lower().startswith("[version]") for line in lines):
            frequencies, matrices = _parse(lines, "file.ts")
        elif count == 2:
            frequencies, matrices = _parse_two_port(lines, rows)
        else:
            frequencies, matrices = _parse(lines, f"file.s{count}p")
    ports = range(matrices.shape[1])
    joint = "_" * (len(ports) > 9)
    arrays = {f"S{i + 1}{joint}{j + 1}": matrices[:, i, j] for i in ports for j in ports}
    dataset = Dataset.of({"frequency": frequencies, **arrays})
    dataset.variables["frequency"] = replace(
        dataset.variables["frequency"], unit="Hz", aliases=("f", "freq")
    )
    return dataset


def _parse(lines: Iterable[Line], name: str) -> Any:
    """The frequencies and the matrices. scikit-rf takes the number of ports from the name."""
    text = io.StringIO("".join(f"{line.text}\n" for line in lines))
    text.name = name
    return library("skrf.io.touchstone").Touchstone(text).get_sparameter_arrays()


def _parse_two_port(lines: Sequence[Line], rows: list[Line]) -> Any:
    """scikit-rf takes all that follows a fall in frequency for noise data, even a second sweep.

    So the noise data are told by their length, and it is given the other rows in rising order.
    """
    while len(rows[-1].text.split()) == _NOISE_ROW:
        rows = rows[:-1]
    for row in rows:
        if len(row.text.split()) != _TWO_PORT_ROW:
            raise InputError(f"line {row.number} does not have the nine numbers of a two-port row")
    order = np.argsort([float(row.text.split()[0]) for row in rows], kind="stable")
    options = [line for line in lines if line.number < rows[0].number]
    frequencies, matrices = _parse([*options, *(rows[i] for i in order)], "file.s2p")
    as_written = np.argsort(order)
    return frequencies[as_written], matrices[as_written]
