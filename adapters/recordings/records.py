"""Entries as JSON Lines: a measurement as on the wire, or a command, with a few keys added."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, Field

from nextshot.adapters.journal.context import CONTEXT_KEY, Context
from nextshot.adapters.journal.entries import Command, Details, Entry
from nextshot.adapters.recordings.cells import is_comment
from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.algorithms.errors import InputError, MeasurementError
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.readings.blocks import is_block
from nextshot.algorithms.validation import parse, quote

VERSION_KEY = "nextshot"
# A record has the lowest version that it needs, so that older releases read it.
VERSION = 3  # It has a context, or is a block, a `moved` or a simulated prior.
_AMENDED_VERSION = 2
_FIRST_VERSION = 1


@dataclass(frozen=True, slots=True)
class Record:
    """An entry, where it stood in its file, and the seed of the stream that it came from."""

    line: int
    entry: Entry
    seed: int | None = None


class _Added(BaseModel):
    """What a journal knows beside the measurement."""

    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] | None = None
    arrived: Annotated[float, Field(strict=True, allow_inf_nan=False)] | None = None
    command: Command | None = None
    nextshot_left_out: str | None = None
    nextshot_retracted: Annotated[bool, Field(strict=True)] = False
    nextshot_details: Details | None = None
    nextshot_context: Context | None = None
    own: dict[str, Any] = Field({}, description="The instrument's fields named like these.")


_ADDED_KEYS = (VERSION_KEY, *_Added.model_fields)


def to_fields(entry: Entry, seed: int) -> dict[str, Any]:
    if entry.measurement is None:
        fields: dict[str, Any] = {"command": entry.command}
    else:
        fields = entry.measurement.model_dump(mode="json", exclude_none=True)
        if own := {key: fields.pop(key) for key in _ADDED_KEYS if key in fields}:
            fields["own"] = own
    if entry.left_out:
        fields["nextshot_left_out"] = entry.left_out
    if entry.retracted:
        fields["nextshot_retracted"] = True
    if entry.details:
        fields["nextshot_details"] = entry.details.model_dump(mode="json", exclude_none=True)
    if entry.context:
        fields[CONTEXT_KEY] = entry.context.model_dump(mode="json", exclude_defaults=True)
    if entry.arrived is not None:
        fields["arrived"] = entry.arrived
    return fields | {"seed": seed, VERSION_KEY: _version_for(entry)}


def _version_for(entry: Entry) -> int:
    if entry.measurement and is_block(entry.measurement):
        return VERSION
    if entry.context or entry.command == "moved" or (entry.details and entry.details.simulated):
        return VERSION
    return _AMENDED_VERSION if entry.retracted or entry.details else _FIRST_VERSION


def from_fields(line: int, fields: object) -> Record:
    """MeasurementError for a bad record; InputError for one that this release cannot know."""
    if not isinstance(fields, dict):
        raise MeasurementError(f"should be a JSON object, not {quote(fields)}")
    if (version := fields.get(VERSION_KEY, VERSION)) not in range(_FIRST_VERSION, VERSION + 1):
        raise InputError(
            f"line {line} is in format {quote(version)} and this release reads up to {VERSION}; "
            "upgrade nextshot"
        )
    # In a file that is not an export, a "seed" or a "command" beside a value is the instrument's.
    ours: Iterable[str] = _ADDED_KEYS
    if VERSION_KEY not in fields and "value" in fields:
        ours = ["arrived"] if isinstance(fields.get("arrived"), int | float) else []
    added = parse(_Added, {key: fields.pop(key) for key in ours if key in fields}, MeasurementError)
    if added.command:
        entry = Entry(None, added.command, added.arrived, details=added.nextshot_details)
        return Record(line, entry, added.seed)
    measurement = parse(Measurement, fields | added.own, MeasurementError)
    left_out, retracted = added.nextshot_left_out, added.nextshot_retracted
    context = added.nextshot_context
    entry = Entry(measurement, None, added.arrived, left_out, retracted=retracted, context=context)
    return Record(line, entry, added.seed)


def write_json_lines(entries: Iterable[Entry], seed: int) -> Iterator[str]:
    return (json.dumps(to_fields(entry, seed)) + "\n" for entry in entries)


def read_json_lines(lines: Iterable[Line], skips: Skips) -> Iterator[Record]:
    for line in lines:
        if line.text.strip() and not is_comment(line.text):
            try:
                yield from_fields(line.number, load_json(line.text))
            except MeasurementError as error:
                skips.add(Skip.UNREADABLE, line.number, str(error))


def load_json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is too deep or too long")
        raise MeasurementError(f"{quote(text)} is not JSON ({cause})") from None
