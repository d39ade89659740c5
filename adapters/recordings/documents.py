"""Tells one JSON document from JSON Lines and from a table, and reads it."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from nextshot.adapters.recordings.lines import Line
from nextshot.adapters.recordings.records import VERSION_KEY, Record, from_fields
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.algorithms.errors import InputError, MeasurementError

# A preamble may start with a bracket too, as in [Header] and [12:00:01].
_OPENING = re.compile(r'\{\s*("|$)|\[\s*([\[{"]|$|[-+.\deE]+\s*(,|$))')


def may_be_document(texts: Sequence[str]) -> bool:
    """By a file's first lines that are not blank."""
    if not _OPENING.match(texts[0]):
        return False
    if len(texts) == 1:
        return True
    is_json_lines = texts[0].startswith("{") and texts[1].startswith("{")
    try:
        json.loads(texts[0])
    except (ValueError, RecursionError):
        return not is_json_lines
    return False


def load_document(lines: Sequence[Line]) -> Any:
    """None if it is a single measurement, or if the JSON is only the preamble of something else."""
    try:
        document = json.loads("\n".join(line.text for line in lines))
    except json.JSONDecodeError as error:
        if error.msg == "Extra data" or error.lineno == 1 < len(lines) - 1:
            return None
        number = lines[0].number + error.lineno - 1
        raise InputError(f"line {number}: the JSON is damaged or cut short ({error.msg})") from None
    except (ValueError, RecursionError):
        raise InputError("the JSON is nested too deeply, or has too long a number") from None
    is_one_line = sum(bool(line.text.strip()) for line in lines) == 1
    return None if is_one_line and _is_measurement(document) else document


def holds_measurements(document: Any) -> bool:
    """Whether it is a list of measurements as on the wire, and not of a table's rows."""
    return isinstance(document, list) and any(
        isinstance(each, dict) and (VERSION_KEY in each or {"settings", "value"} <= each.keys())
        for each in document
    )


def read_measurements(document: list[Any], skips: Skips) -> Iterator[Record]:
    skips.place = "item"
    for number, fields in enumerate(document, 1):
        try:
            yield from_fields(number, fields)
        except MeasurementError as error:
            skips.add(Skip.UNREADABLE, number, str(error))


def _is_measurement(document: Any) -> bool:
    """It is one unless it has arrays or groups under names that a measurement does not have."""
    if not isinstance(document, dict):
        return False
    wire = {"value", "shots", "sigma"}
    if {"settings", "value"} <= document.keys():
        wire |= {"settings", "time"}
    others = [each for key, each in document.items() if key not in wire]
    return VERSION_KEY in document or not any(isinstance(each, list | dict) for each in others)
