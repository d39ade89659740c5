"""Files, read as a stream with the given settings and columns would read them."""

import importlib

from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.opening import open_records
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms.config import StreamConfig
from support.libraries import require_library
from support.streams import table

WIDE = {"min": -1e12, "max": 1e12}
GRID = {"bias": WIDE, "f": WIDE}


def library(name):
    require_library(name.partition(".")[0])
    return importlib.import_module(name)


def records(path, skips, settings=GRID, channels=("value",), part=None, drift=None, **stream):
    priors = {"a": {"normal": [0, 1], "drift": drift}}
    config = StreamConfig(**table("a", priors, settings=settings, **stream))
    return open_records(path, part, lambda: Columns.of(config, channels), skips)


def measurements(path, **keys):
    """The measurements, and the lines that report on the reading."""
    skips = Skips()
    return [each.entry.measurement for each in records(path, skips, **keys)], list(skips.report())


def rows(path, columns=None, **keys):
    found, _ = measurements(path, columns=columns or {"value": "signal"}, **keys)
    return [(*each.settings.values(), each.value) for each in found]


def sweep(path, t="t", value="y", unit="", **keys):
    """The rows of a stream whose one setting is `t`."""
    return rows(path, {"t": t, "value": value}, settings={"t": WIDE | {"unit": unit}}, **keys)


def notes(path, t="t", value="y", **keys):
    return measurements(path, columns={"t": t, "value": value}, settings={"t": WIDE}, **keys)[1]
