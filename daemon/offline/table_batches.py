"""Joins the rows of a long table into one measurement, for `Estimator.absorb_batch`."""

from collections.abc import Sequence
from typing import Any

from nextshot.adapters.recordings.records import Record
from nextshot.algorithms.messages import Measurement

_FIELDS = ("settings", "value", "shots", "sigma", "time")


class _UnlikeError(Exception):
    """The rows differ in which fields they have, or one is a trace."""


def joined(records: Sequence[Record]) -> Measurement | None:
    """None unless all are plain rows. An export's are not, as it has to replay to the last bit."""
    rows = []
    for record in records:
        entry = record.entry
        is_exported = entry.arrived is not None or entry.context or entry.retracted
        if entry.measurement is None or entry.measurement.run or is_exported:
            return None
        rows.append(entry.measurement)
    try:
        fields = {name: _column([getattr(row, name) for row in rows]) for name in _FIELDS}
    except _UnlikeError:
        return None
    return Measurement.model_construct(**fields)  # Each row has been validated.


def _column(cells: list[Any]) -> Any:
    first = cells[0]
    if isinstance(first, list) or len(set(map(type, cells))) > 1:
        raise _UnlikeError
    if isinstance(first, dict):
        # The config has accepted each row, so all have the same keys.
        return {key: _column([cell[key] for cell in cells]) for key in first}
    return None if first is None else cells
