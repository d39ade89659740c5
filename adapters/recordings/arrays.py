"""A stream's constant `arrays`, read from the files that its config names."""

from pathlib import Path
from typing import Any

from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.opening import open_records
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms.config import Count
from nextshot.algorithms.errors import ConfigError, InputError, under_key
from nextshot.algorithms.messages import SINGLE_CHANNEL
from nextshot.algorithms.validation import Table, parse


class ArrayFile(Table):
    file: Path
    column: str | Count = 1
    part: str | None = None


def with_arrays_read(stream: Any, folder: Path) -> Any:
    """A stream's table, with the numbers in place of each file. Paths are from `folder`."""
    if not (isinstance(stream, dict) and isinstance(arrays := stream.get("arrays"), dict)):
        return stream
    read = {}
    for name, each in arrays.items():
        with under_key(f"arrays.{name}"):
            read[name] = (
                _read(parse(ArrayFile, each, ConfigError), folder)
                if isinstance(each, dict)
                else each
            )
    return stream | {"arrays": read}


def _read(array: ArrayFile, folder: Path) -> list[Any]:
    path, skips = folder / array.file.expanduser(), Skips()
    columns = Columns((), (SINGLE_CHANNEL,), {SINGLE_CHANNEL: array.column}, ())
    try:
        found = [
            each.entry.measurement
            for each in open_records(path, array.part, lambda: columns, skips)
        ]
    except InputError as error:
        raise ConfigError(f"cannot use {path}: {error}") from None
    if reason := skips.first_reason():  # the points after a gap would all be out of place
        raise ConfigError(f"cannot use {path}: {reason}")
    return [each.value for each in found if each]
