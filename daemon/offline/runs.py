"""The runs in a stream's journal, for choosing what to retract."""

from collections.abc import Iterable
from dataclasses import dataclass

from nextshot.adapters.journal.entries import Entry, local_time
from nextshot.adapters.terminal.report import Grid


@dataclass
class _Run:
    first: float
    last: float = 0.0
    measurements: int = 0
    retracted: int = 0


def table_of_runs(entries: Iterable[Entry]) -> Grid:
    runs: dict[str, _Run] = {}
    for entry in entries:
        if entry.measurement and entry.arrived is not None:
            run = runs.setdefault(entry.measurement.run or "", _Run(entry.arrived))
            run.last, run.measurements = entry.arrived, run.measurements + 1
            run.retracted += entry.retracted
    rows = [
        [name, local_time(x.first), local_time(x.last), f"{x.measurements:,}", f"{x.retracted:,}"]
        for name, x in runs.items()
    ]
    return Grid(["Run", "First", "Last", "Measurements", "Retracted"], rows)
