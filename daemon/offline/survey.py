"""`replay` over many files: each from the prior, and all in one table."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table

from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.recordings.sheet import csv_line, text_cell
from nextshot.adapters.terminal.quantities import format_quantity
from nextshot.adapters.terminal.report import printable, quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import Estimate, Figures, Summary
from nextshot.daemon.offline.batch import Batch
from nextshot.daemon.offline.playback import Playback
from nextshot.daemon.offline.replay import replay

_FIGURES = ("mean", "sd", "low", "high")
_MARK = "*"
_FOOTNOTE = (
    f"{_MARK} Corrected for what the data show and the config does not say. "
    "Replay that file alone to see the value as written."
)


class Row(NamedTuple):
    file: Path
    estimate: Estimate | None
    notes: list[str]  # or else why there is no estimate

    @property
    def warnings(self) -> str:
        return " ".join(x.code for x in self.estimate.health.warnings) if self.estimate else ""

    @property
    def allowances(self) -> str:
        allowances = self.estimate.health.allowances if self.estimate else []
        return " ".join(dict.fromkeys(each.cause for each in allowances))


def survey(
    batch: Batch,
    stream: tuple[str, StreamConfig],
    files: Sequence[Path],
    part: str | None,
    table: Path | None,
    as_json: bool,
) -> None:
    """A file that cannot be used gets a row too. Ctrl-C reports those that are done."""
    config, rows = stream[1], list[Row]()
    with replacing(table) if table else nullcontext() as output:
        found = batch.map(partial(_replay_one, *stream, part), [x.absolute() for x in files])
        with suppress(KeyboardInterrupt):
            for file, row in zip(files, found, strict=True):
                rows.append(row._replace(file=file))
                warnings = row.estimate.health.warnings if row.estimate else []
                for line in (*row.notes, *(f"warning: {each.message}" for each in warnings)):
                    print(printable(f"{file}: {line}"), file=sys.stderr)
        if output:
            output.write("".join(_as_csv(config, rows)).encode())
    if as_json:
        print(*map(_as_json, rows), sep="\n")
    else:
        _show(config, rows)
    if len(rows) < len(files):
        raise SystemExit(f"nextshot: interrupted; this covers {len(rows)} of {len(files)} files")
    if failed := sum(row.estimate is None for row in rows):
        raise InputError(f"{failed} of {len(rows)} files could not be used")


def _replay_one(name: str, config: StreamConfig, part: str | None, file: Path) -> Row:
    try:
        playback = Playback(file, name, Estimator(config), part, quiet=True)
        return Row(file, replay(playback, []).estimate(), list(playback.skips.report()))
    except InputError as error:
        return Row(file, None, [str(error).removeprefix(f"{file}: ")])


def _as_json(row: Row) -> str:
    if row.estimate is None:
        return json.dumps({"file": str(row.file), "error": row.notes[0]})
    estimate = json.loads(row.estimate.model_dump_json(exclude_none=True))
    return json.dumps({"file": str(row.file), **estimate})


def _found(config: StreamConfig, row: Row) -> dict[str, tuple[Summary, str]]:
    """Under the file's best model."""
    listed = quantities(row.estimate, config, row.estimate.best_model) if row.estimate else ()
    return {name: (summary, unit) for name, summary, unit in listed}


def _as_written(config: StreamConfig, row: Row) -> dict[str, Figures]:
    """Of the quantities that an allowance has corrected."""
    return {name: x.as_written for name, (x, _) in _found(config, row).items() if x.as_written}


def _as_csv(config: StreamConfig, rows: list[Row]) -> Iterator[str]:
    names = list(dict.fromkeys(name for row in rows for name in _found(config, row)))
    figures = [f"{name}.{each}" for name in names for each in _FIGURES]
    corrected = dict.fromkeys(name for row in rows for name in _as_written(config, row))
    headings = ["file", "count", "model", "probability", *figures, "warnings", "error"]
    headings.append("allowances")
    headings += [f"{name}.as_written.{each}" for name in corrected for each in ("mean", "sd")]
    yield csv_line(map(text_cell, headings))
    for row in rows:
        cells, found = {"file": text_cell(row.file.as_posix())}, _found(config, row)
        if estimate := row.estimate:
            cells |= {"count": str(estimate.count), "model": text_cell(estimate.best_model)}
            cells["probability"] = repr(estimate.models[estimate.best_model].probability)
        else:
            cells["error"] = text_cell(row.notes[0])
        cells |= {f"{n}.{x}": repr(getattr(found[n][0], x)) for n in found for x in _FIGURES}
        for name, written in _as_written(config, row).items():
            cells[f"{name}.as_written.mean"] = repr(written.mean)
            cells[f"{name}.as_written.sd"] = repr(written.sd)
        cells["warnings"] = row.warnings
        cells["allowances"] = row.allowances
        yield csv_line(cells.get(each, "") for each in headings)


def _show(config: StreamConfig, rows: list[Row]) -> None:
    every = (name for row in rows for name in _found(config, row))
    names, rivals = config.target or list(dict.fromkeys(every)), len(config.models) > 1
    console = Console(highlight=False, markup=False, emoji=False, width=10_000)
    headings = ["File", "Count", *["Model"] * rivals, *names, "Warnings"]
    table = Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        cells = [str(row.file), "failed"]
        if estimate := row.estimate:
            found = {
                n: format_quantity(x.mean, x.sd, u) for n, (x, u) in _found(config, row).items()
            }
            for name in _as_written(config, row):
                found[name] += f" {_MARK}"
            cells[1:] = [f"{estimate.count:,}", *[estimate.best_model] * rivals]
            cells += [*(found.get(name, "") for name in names), row.warnings]
        table.add_row(*(printable(each, console.encoding) for each in cells))
    console.print(table)
    if any(name in names for row in rows for name in _as_written(config, row)):
        console.print(f"\n{_FOOTNOTE}")
