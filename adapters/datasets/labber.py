"""Labber's logs, which are HDF5. Each channel becomes a column, with its points as measured.

`Data/Data` has the shape (points of the first step, channels, entries), and an entry is one sweep
of that step. A complex channel is stored as two. A channel that gives a vector at each point is in
`Traces`, with the shape (samples, parts, points). Logs that were appended to the first have the
same layout, under `Log_2` and so on.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nextshot.adapters.datasets.conventions import text
from nextshot.adapters.datasets.dataset import Dataset, Index, Variable
from nextshot.adapters.datasets.runs import choose_run

CellReader = Callable[[Any], Variable]  # of an h5py dataset, with its unwritten cells masked

_POINT = "point"  # the axis that all channels share


def is_log(file: Any) -> bool:
    return "Data/Channel names" in file or ("Log list" in file and "Traces" in file)


def read_log(file: Any, run: str | None, cells_of: CellReader) -> Dataset:
    appended = sorted(int(name[4:]) for name in file if re.fullmatch(r"Log_\d+", name))
    number = choose_run({str(each): "" for each in (1, *appended)}, run, "log")
    log = file if number == "1" else file[f"Log_{number}"]
    channels = log.get("Channels", file.get("Channels", ()))
    units = {text(x["name"]): text(x["unitPhys"]) for x in channels if "unitPhys" in x.dtype.names}
    dataset = Dataset()
    points = None
    if "Data/Data" in log and log["Data/Data"].size:
        points = _add_scalars(dataset, log, units, cells_of)
    for name, stored in log.get("Traces", {}).items():
        if getattr(stored, "ndim", 0) == 3:
            _add_trace(dataset, name, stored, points, units.get(name, ""), cells_of(stored))
    return dataset


def _add_scalars(dataset: Dataset, log: Any, units: dict[str, str], cells_of: CellReader) -> int:
    """Returns how many points were measured."""
    data = log["Data"]
    steps, width, entries = data["Data"].shape
    stored = cells_of(data["Data"]).read((slice(None),) * 3)
    table = np.ma.filled(stored.astype(float), np.nan).transpose(2, 0, 1).reshape(-1, width)
    if not data.attrs.get("Completed", False):
        # The rest of the entry that was under way, and any later ones, are blank.
        table = table[: (entries - 1) * steps + int(data.attrs.get("Entries, last trace", steps))]
        table = table[: np.flatnonzero(np.nan_to_num(table).any(axis=1)).max(initial=-1) + 1]
    if "Completed" in data.attrs and not data.attrs["Completed"]:
        dataset.notices.append(f"Labber did not complete this log, which has {len(table):,} points")

    columns: dict[str, Any] = {}
    for (name, part), column in zip(data["Channel names"], table.T, strict=True):
        factor = 1j if text(part) == "Imaginary" else 1
        columns[text(name)] = columns.get(text(name), 0) + factor * column
    for name, column in columns.items():
        dataset.add_array(name, column, axes=(_POINT,), unit=units.get(name, ""))

    fixed = (data.attrs.get(key, ()) for key in ("Fixed step index", "Fixed step values"))
    for index, value in zip(*fixed, strict=False) if "Step list" in log else ():
        if (name := text(log["Step list"][int(index)][0])) not in columns:
            dataset.add_array(name, np.array(value), unit=units.get(name, ""))

    if "Time stamp" in data:
        stamps = np.append(data["Time stamp"][:entries], np.full(entries, np.nan))
        # A single stamp is no clock, and as `time` it would override the stream's interval.
        name = "time" if entries > 1 and "time" not in columns else "Time stamp"
        times = np.repeat(stamps[:entries], steps)[: len(table)]
        aliases = ("Time stamp", "Data/Time stamp")
        dataset.add_array(name, times, axes=(_POINT,), unit="s", aliases=aliases)
    return len(table)


def _add_trace(
    dataset: Dataset, name: str, stored: Any, points: int | None, unit: str, cells: Variable
) -> None:
    """Adds Traces/NAME, of shape (points, samples), and its own axis as Traces/NAME/AXIS."""
    path = f"Traces/{name}"
    samples, parts, count = stored.shape
    is_complex = bool(stored.attrs.get("complex", parts > 1))
    # These two have one row if it holds for all traces.
    lengths = np.resize(stored.parent.get(f"{name}_N", [samples])[:], count)
    starts, spacings = np.resize(stored.parent.get(f"{name}_t0dt", [[0, 1]])[:], (count, 2)).T
    x_part = None
    if parts > 1 + is_complex:
        x_part = parts - 1 if is_complex else _monotonic_part(stored, lengths)
        if x_part is None:
            problem = "has two parts, and nothing tells which of them is its axis"
            dataset.variables[path] = Variable.unreadable(problem)
            return

    def part(number: int, index: Index) -> Any:
        block = cells.read((index[1], slice(number, number + 1), index[0]))[:, 0].T
        is_padding = np.arange(samples)[index[1]] >= lengths[index[0], None]
        return np.ma.masked_where(is_padding, block)

    def values(index: Index) -> Any:
        if is_complex:
            return part(0, index) + 1j * part(1, index)
        return part(1 if x_part == 0 else 0, index)

    def axis(index: Index) -> Any:
        if x_part is not None:
            return part(x_part, index)
        return starts[index[0], None] + spacings[index[0], None] * np.arange(samples)[index[1]]

    # Whole traces may be missing from the end, or be blank there, if the log is incomplete.
    is_complete = points is None or stored.parent.parent["Data"].attrs.get("Completed", False)
    shape = (count if is_complete or points is None else points, samples)
    axes = (_POINT, path)
    x_name = text(stored.attrs.get("x, name")) or "Index"
    x_unit = text(stored.attrs.get("x, unit"))
    dataset.variables[path] = Variable(values, (count, samples), axes, unit).resized(shape)
    x = Variable(axis, (count, samples), axes, x_unit)
    dataset.variables[f"{path}/{x_name}"] = x.resized(shape)


def _monotonic_part(stored: Any, lengths: Any) -> int | None:
    """Of a real trace that is stored with its axis, the part that only rises or only falls."""
    if not lengths.size:
        return None
    changes = np.diff(stored[: lengths[0], :, 0], axis=0)
    found = np.flatnonzero((changes > 0).all(axis=0) | (changes < 0).all(axis=0))
    return int(found[0]) if len(found) == 1 else None
