"""The estimate after each measurement, as CSV."""

from collections.abc import Iterator
from typing import BinaryIO

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.recordings.sheet import csv_line, text_cell
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Estimate, Figures
from nextshot.algorithms.readings.blocks import last_time


class TraceWriter:
    """Rows have the interim estimate, which is quick. `finish` puts the full one in the last."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._count = file, 0
        self._columns: list[str] = []
        self._held: tuple[Estimate, float | None] | None = None

    def __call__(self, entry: Entry, estimator: Estimator) -> None:
        measurement, before, self._count = entry.measurement, self._count, estimator.count
        if measurement is not None and estimator.count == before:  # `keep` left it out
            return
        if measurement is not None or entry.command == "reset":
            self._write()
        if measurement is not None:
            time = entry.arrived if measurement.time is None else last_time(measurement)
            self._held = estimator.interim_estimate(), time

    def finish(self, final: Estimate) -> None:
        self._held = self._held and (final, self._held[1])
        self._write()

    def _write(self) -> None:
        if self._held is None:
            return
        cells, self._held = dict(_cells(*self._held)), None
        if not self._columns:
            self._columns = list(cells)
            self._file.write(csv_line(map(text_cell, self._columns)).encode())
        self._file.write(csv_line(cells.get(name, "") for name in self._columns).encode())


def _cells(estimate: Estimate, time: float | None) -> Iterator[tuple[str, str]]:
    yield "count", str(estimate.count)
    yield "time", "" if time is None else repr(time)
    yield "best_model", text_cell(estimate.best_model)
    yield "state", estimate.health.state
    yield "warnings", " ".join(caution.code for caution in estimate.health.warnings)
    for name, model in estimate.models.items():
        yield f"{name}.probability", repr(model.probability)
        yield f"{name}.log_evidence", repr(model.log_evidence)
        drift = {f"{parameter}.drift": summary for parameter, summary in model.drift.items()}
        for quantity, summary in (model.parameters | model.derived | drift).items():
            for part in Figures.model_fields:
                yield f"{name}.{quantity}.{part}", repr(getattr(summary, part))
