"""Which variable of a dataset feeds each of a stream's columns."""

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
    # A name that is there twice means the one beside the others.
    groups = (
        set.intersection(*({_group(x) for x in paths} for paths in found.values()))
        if found
        else set()
    )
    homes = {_group(paths[0]) for paths in found.values() if len(paths) == 1}
    homes |= {paths[0] for paths in found.values() if len(paths) == 1} | (
        groups if len(groups) == 1 else set()
    )
    paths = {key: _only(wanted[key], each, homes) for key, each in found.items()}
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
    chosen |= {k: _at(dataset, x) for k, x in columns.required.items() if isinstance(x, int)}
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
    """By its path, else by the end of that, else by the name that the file shows for it."""
    paths, name = list(dataset.variables), name.strip("/")
    if name in paths:
        return [name]
    depth = name.count("/") + 1
    ends = ["/".join(path.split("/")[-depth:]) for path in paths]
    aliased = [path for path, x in dataset.variables.items() if find_name(name, x.aliases)]
    return [paths[index] for index in find_name(name, ends)] or aliased


def _only(name: str, paths: list[str], homes: set[str]) -> str:
    near = [path for path in paths if _group(path) in homes]
    if len(paths) == 1 or len(near) == 1:
        return (near or paths)[0]
    listed = ", ".join(map(repr, paths[:_MOST_LISTED])) + " and more" * (len(paths) > _MOST_LISTED)
    raise InputError(f"{name!r} could be {listed}; give the whole path, or choose with --group")


def _group(path: str) -> str:
    return path.rpartition("/")[0]


def _at(dataset: Dataset, position: int) -> Variable:
    """Of one matrix, whose columns run along its longer side, or of one structured array."""
    arrays = {path: each for path, each in dataset.variables.items() if each.shape}
    columns = list(arrays.values())
    if len(columns) == 1 and len((matrix := columns[0]).shape) == 2:
        rows, width = sorted(matrix.shape, reverse=True)
        place, flip = slice(position - 1, position), 1 if matrix.shape[0] == rows else -1
        column = replace(matrix, shape=(rows,), axes=None)
        columns = [replace(column, read=lambda i: matrix.read((*i, place)[::flip]).ravel())] * width
    elif len(columns) > 1 and (len({*map(_group, arrays)}) > 1 or not _group(next(iter(arrays)))):
        raise InputError(
            f"a position is for one matrix: give names, or choose with --group; {dataset.contents}"
        )
    if position > len(columns):
        raise InputError(f"there is no column {position}; {dataset.contents}")
    return columns[position - 1]
