"""What a binary file holds, whatever its format."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_MOST_LISTED = 40


@dataclass(frozen=True)
class Variable:
    """`read` takes a slice for each axis, so that a large array need never be in memory."""

    read: Callable[[tuple[slice, ...]], Any]
    shape: tuple[int, ...]
    axes: tuple[str, ...] | None = None  # their names, if the format has any
    unit: str = ""
    aliases: tuple[str, ...] = ()
    first_is_fastest: bool = False  # of the axes, as it was measured

    def then(self, change: Callable[[Any], Any]) -> "Variable":
        return replace(self, read=lambda index: change(self.read(index)))


@dataclass
class Dataset:
    """Variables by their path, as in run/qubit/signal."""

    variables: dict[str, Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> "Dataset":
        dataset = cls()
        for name, each in arrays.items():
            dataset.add_array(str(name), _unmasked(each))
        return dataset

    def add_array(self, path: str, array: Any) -> None:
        by_column = array.flags.f_contiguous and not array.flags.c_contiguous
        self.add(
            path, Variable(array.__getitem__, array.shape, None, "", (), by_column), array.dtype
        )

    def add(self, path: str, variable: Variable, dtype: np.dtype[Any]) -> None:
        """Each field of a structured array is a variable."""
        self.variables.update(_fields(path, variable, dtype))

    def within(self, group: str) -> "Dataset":
        start = group.strip("/")
        inside = {p: x for p, x in self.variables.items() if f"{p}/".startswith(f"{start}/")}
        if not inside:
            raise InputError(f"there is no group {quote(group)}; {self.contents}")
        # Groups often share their axes, from the groups that hold them.
        names = {path.rpartition("/")[2] for path in inside}
        for path, each in self.variables.items() if start not in inside else ():
            folder, _, name = path.rpartition("/")
            if name not in names and start.startswith(f"{folder}/".lstrip("/")):
                inside[path] = each
        return Dataset(inside)

    @property
    def contents(self) -> str:
        """For the end of a message."""
        listed = [
            f"{path[:80]!r} ({' x '.join(map(str, each.shape)) or '1'}"
            + "".join(f", {word[:40]}" for word in (*each.aliases[:1], each.unit) if word)
            + ")"
            for path, each in list(self.variables.items())[:_MOST_LISTED]
        ]
        more = len(self.variables) - len(listed)
        return f"the file holds {', '.join(listed) or 'no arrays'}" + f" and {more} more" * (
            more > 0
        )


def _unmasked(items: Any) -> Any:
    if not np.ma.is_masked(items):
        return np.asarray(items)
    return items.astype(np.result_type(items.dtype, float)).filled(np.nan)


def _fields(path: str, variable: Variable, dtype: np.dtype[Any]) -> Iterator[tuple[str, Variable]]:
    if dtype.names in (("real", "imag"), ("r", "i")):  # as MATLAB and netCDF keep complex numbers
        real, imaginary = dtype.names
        yield path, variable.then(lambda pairs: pairs[real] + 1j * pairs[imaginary])
    elif dtype.names:
        for name in dtype.names:
            yield from _fields(
                f"{path}/{name}", _field(variable, name, dtype[name].shape), dtype[name].base
            )
    else:
        yield path, variable


def _field(variable: Variable, name: str, own: tuple[int, ...]) -> Variable:
    """A field may have axes of its `own`, as when each record holds a trace."""
    outer = len(variable.shape)
    return replace(
        variable,
        read=lambda index: variable.read(index[:outer])[name][(..., *index[outer:])],
        shape=variable.shape + own,
        axes=variable.axes and variable.axes + tuple(f"{name} {i}" for i in range(len(own))),
    )
