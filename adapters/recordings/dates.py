"""Times as they are written in a cell."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

from nextshot.adapters.recordings.names import unit_of
from nextshot.adapters.recordings.units import seconds_in

# 01/02/2025 is left out on purpose: it is two different days.
DATE = re.compile(r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}|[0-9]{2}\.[0-9]{2}\.[0-9]{4}")
CLOCK = re.compile(r"[0-9]{2}:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?(Z|[+-][0-9:]+)?")
_OTHER_UNIT = re.compile(r"[ _(\[/]([mµμun]s|min(ute)?s?|h|hrs?|hours?|d|days?)[)\]]?$")
_DAY = 86_400
_SERIAL_DAYS = (25_569, 73_050)  # 1970 to 2100, as a spreadsheet counts


def timestamp(cell: str) -> float | None:
    """Seconds since 1970, if `cell` is a date. One that names no zone is taken as UTC."""
    if not DATE.match(cell):
        return None
    day = "-".join(reversed(cell[:10].replace("/", "-").split(".")))
    try:
        moment = datetime.fromisoformat(day + cell[10:].removesuffix(" UTC"))
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def whole_date(cells: list[str], index: int) -> str | None:
    """A date with its time of day, if they are in neighbouring cells and one is at `index`."""
    for date, clock in pairwise(cells[max(index - 1, 0) : index + 2]):
        if DATE.fullmatch(date) and CLOCK.fullmatch(clock):
            return f"{date}T{clock}"
    return None


def require_seconds(name: str, times: Sequence[float]) -> None:
    """ValueError if a column's name or its numbers show that it is in another unit."""
    if unit := _OTHER_UNIT.search(name):
        raise ValueError(f"time must be in seconds, not {unit[1]}")
    if seconds_in(unit_of(name)) not in (None, 1.0):
        raise ValueError(f"time must be in seconds, not {unit_of(name)}")
    # As days these are all whole seconds, while as seconds they would have endless digits.
    low, high = _SERIAL_DAYS
    as_days = all(
        low < time < high and abs(time * _DAY - round(time * _DAY)) < 1e-3 for time in times
    )
    if as_days and any(time != round(time, 6) for time in times):
        raise ValueError("these are a spreadsheet's day numbers; save them as ISO dates")
