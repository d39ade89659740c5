"""An estimate as HTML, and a smoothed history as CSV."""

from collections.abc import Iterable, Mapping
from html import escape

import numpy as np

from nextshot.adapters.recordings.sheet import csv_line, text_cell
from nextshot.adapters.terminal import report
from nextshot.algorithms.belief.smoothing import Path
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate


def as_html(estimate: Estimate, config: StreamConfig, notes: Iterable[str]) -> str:
    parts = []
    for block in report.blocks(estimate, config):
        if isinstance(block, report.Line):
            text = escape(block.text)
            parts.append(f"<p><b>{text}</b></p>" if block.style else f"<p>{text}</p>")
        else:
            rows = [_row("th", block.headings), *(_row("td", each) for each in block.rows)]
            parts.append(f"<table>{''.join(rows)}</table>")
    return "\n".join([*parts, *(f"<p>{escape(each)}</p>" for each in notes)])


def history_as_csv(paths: Mapping[str, Path]) -> bytes:
    names = ["seconds", *(f"{name}.{part}" for name in paths for part in Path._fields[1:])]
    columns = [each for path in paths.values() for each in path[1:]]
    table = np.transpose([*[path.seconds for path in paths.values()][:1], *columns]).tolist()
    lines = [csv_line(map(text_cell, names)), *(csv_line(map(repr, row)) for row in table)]
    return "".join(lines).encode()


def _row(tag: str, cells: Iterable[str]) -> str:
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align:left">{escape(x)}</{tag}>' for x in cells)
        + "</tr>"
    )
