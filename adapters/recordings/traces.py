"""A table's rows as whole traces, for a model that costs as much for one point as for all."""

from collections.abc import Iterable, Iterator
from typing import Any

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.recordings.records import Record
from nextshot.algorithms.messages import MAX_TRACE_LENGTH, Measurement


def as_traces(records: Iterable[Record], along: str) -> Iterator[Record]:
    """A trace ends when its setting comes back to a value, or the time changes."""
    points: dict[Any, Measurement] = {}
    line = 0
    for record in records:
        point = record.entry.measurement
        assert point
        first = next(iter(points.values()), point)
        alike = (point.time, point.model_fields_set) == (first.time, first.model_fields_set)
        if point.settings[along] in points or not alike or len(points) == MAX_TRACE_LENGTH:
            yield _joined(line, points.values())
            points = {}
        line = line if points else record.line
        points[point.settings[along]] = point
    if points:
        yield _joined(line, points.values())


def _joined(line: int, points: Iterable[Measurement]) -> Record:
    tables = [each.model_dump(exclude_none=True) for each in points]
    time = {"time": tables[0]["time"]} if "time" in tables[0] else {}
    return Record(line, Entry(Measurement.model_validate(_lists(tables) | time)))


def _lists(items: list[Any]) -> Any:
    if isinstance(items[0], dict):
        return {key: _lists([each[key] for each in items]) for key in items[0]}
    return items
