"""Which variable of a dataset feeds each of a stream's columns."""

import math
from dataclasses import replace

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.dates import require_seconds
from nextshot.adapters.recordings.names import find_name
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import suggest

_MOST_LISTED = 8


def choose(dataset: Dataset, columns: Columns, skips: Skips) -> dict[str, Variable]:
    wanted = {key: each for key, each in columns.required.items() if isinstance(each, str)}
    found = {key: _candidates(dataset, name) for key, name in wanted.items()}
    for key in (key for key, paths in found.items() if not paths):
        hint = suggest(wanted[key], [path.rpartition("/")[2] for path in dataset.variables])
        raise InputError(
            f"nothing is named {wanted[key]!r}{f' ({hint})' if hint.endswith('?') else ''}: "
            f"{dataset.contents}; give {columns.label(key)} a name or a position under "
            "[streams.NAME.columns]"
        )
    paths = _resolve(
        found, wanted, [key for key in found if columns.label(key) in columns.channels]
    )
    beside = {_group(path) for path in paths.values()}
    others = [x for x in dataset.variables if _group(x) in beside and x not in paths.values()]
    names = [path.rpartition("/")[2] for path in others]
    for key in columns.optional:
        if len(places := columns.find_optional(key, names)) == 1:
            paths[key] = others[places[0]]
    skips.notices += columns.ignored(
        [n for n, x in zip(names, others, strict=True) if x not in paths.values()], paths
    )
    chosen = {key: dataset.variables[path] for key, path in paths.items()}
    for key, each in chosen.items():
        if each.problem:
            raise InputError(f"{paths[key]!r} {each.problem}")
    if positions := {key: x for key, x in columns.required.items() if isinstance(x, int)}:
        table = _as_columns(dataset)
        if max(positions.values()) > len(table):
            raise InputError(f"there is no column {max(positions.values())}; {dataset.contents}")
        chosen |= {key: table[position - 1] for key, position in positions.items()}
        length = math.prod(table[0].shape)
        skips.notices += columns.unread(len(chosen) * length, len(table) * length)
    try:
        columns.require_units({key: each.unit for key, each in chosen.items()})
        for key in filter(columns.is_clock, chosen):
            require_seconds(f"time ({chosen[key].unit})", [])
    except ValueError as error:
        raise InputError(str(error)) from None
    return {key: chosen[key] for key in (*columns.required, *columns.optional) if key in chosen}


def has(dataset: Dataset, name: str) -> bool:
    return bool(_candidates(dataset, name))


def _candidates(dataset: Dataset, name: str) -> list[str]:
    """By its path or the end of that, else by the name that the file shows for it."""
    paths = list(dataset.variables)
    whole = name.strip("/")
    if whole in paths and "/" in name:
        return [whole]
    depth = whole.count("/") + 1
    ends = ["/".join(path.split("/")[-depth:]) for path in paths]
    aliased = [path for path, x in dataset.variables.items() if find_name(whole, x.aliases)]
    return [paths[index] for index in find_name(whole, ends)] or aliased


def _resolve(
    found: dict[str, list[str]], names: dict[str, str], values: list[str]
) -> dict[str, str]:
    """One path for each key. A name that is there twice means the one nearest to the value."""
    if not found:
        return {}
    first = (values or list(found))[0]
    choices = [path for path in found[first] if path == names[first]] or found[first]
    if len(choices) > 1:
        # The value's own name is there twice, so it is the one that has the others beside it.
        for others in (paths for key, paths in found.items() if key != first):
            beside = [x for x in choices if _group(x) in map(_group, others)]
            choices = beside or choices
    anchor = _only(names[first], choices)
    paths = {key: _only(names[key], _nearest(found[key], anchor)) for key in found if key != first}
    return paths | {first: anchor}


def _nearest(paths: list[str], anchor: str) -> list[str]:
    """Those beneath the anchor, as its own axes are; else in its group; else in a group above."""
    home = anchor
    while not (near := [path for path in paths if _group(path) == home]) and home:
        home = _group(home)
    return near or paths


def _only(name: str, paths: list[str]) -> str:
    if len(paths) == 1:
        return paths[0]
    listed = ", ".join(map(repr, paths[:_MOST_LISTED])) + " and more" * (len(paths) > _MOST_LISTED)
    raise InputError(f"{name!r} could be {listed}; give the whole path, or choose with --group")


def _group(path: str) -> str:
    return path.rpartition("/")[0]


def _as_columns(dataset: Dataset) -> list[Variable]:
    """Of one table or group, or of one matrix, whose columns run along its longer side."""
    if dataset.is_table:
        return list(dataset.variables.values())
    arrays = {
        path: each
        for path, each in dataset.variables.items()
        if each.shape and _group(path) not in dataset.variables  # which is another's own axis
    }
    columns = list(arrays.values())
    if len(columns) == 1 and len(columns[0].shape) == 2:
        return [_column(columns[0], index) for index in range(min(columns[0].shape))]
    groups = set(map(_group, arrays))
    if len(columns) > 1 and (len(groups) > 1 or groups == {""}):
        raise InputError(
            f"a position is for one matrix: give names, or choose with --group; {dataset.contents}"
        )
    return columns


def _column(matrix: Variable, index: int) -> Variable:
    place = slice(index, index + 1)
    is_tall = matrix.shape[0] >= matrix.shape[1]
    return replace(
        matrix,
        read=lambda rows: matrix.read((*rows, place) if is_tall else (place, *rows)).ravel(),
        shape=(max(matrix.shape),),
        axes=None,
    )
