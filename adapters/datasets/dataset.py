"""What a file of arrays holds, whatever its format: variables, by their paths."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

Index = tuple[slice, ...]  # a slice for each axis

_MOST_LISTED = 40


@dataclass(frozen=True)
class Variable:
    """An array that is read a block at a time, so that a large one need never be in memory.

    `read` may give a masked array, whose masked cells were never measured.
    """

    read: Callable[[Index], Any]
    shape: tuple[int, ...]
    axes: tuple[str, ...] | None = None  # their names, if the format has any
    unit: str = ""
    aliases: tuple[str, ...] = ()
    first_is_fastest: bool = False  # of the axes, as it was measured
    problem: str = ""  # why it cannot be read, which matters only if it is wanted

    @classmethod
    def unreadable(cls, problem: str) -> "Variable":
        """`problem` follows the variable's name in a message, as in "is a link to nothing"."""
        return cls(lambda _: np.nan, (), problem=problem)

    def then(self, change: Callable[[Any], Any]) -> "Variable":
        return replace(self, read=lambda index: change(self.read(index)))

    def resized(self, shape: tuple[int, ...]) -> "Variable":
        """Cut to this shape, or padded to it with masked cells."""

        def read(index: Index) -> Any:
            spans = [range(length)[each] for each, length in zip(index, shape, strict=True)]
            stored = self.read(tuple(slice(span.start, span.stop) for span in spans))
            block = np.ma.masked_array(np.zeros(list(map(len, spans)), stored.dtype), mask=True)
            block[tuple(map(slice, stored.shape))] = stored
            return block

        return self if shape == self.shape else replace(self, read=read, shape=shape)


@dataclass
class Dataset:
    """Variables by their path, as in run/qubit/signal."""

    variables: dict[str, Variable] = field(default_factory=dict)
    is_table: bool = False  # whether they are columns in a fixed order, and so have positions
    notices: list[str] = field(default_factory=list)  # of how the file was read

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> "Dataset":
        """Of arrays in memory. A mapping among them is a group."""
        dataset = cls()
        for name, each in arrays.items():
            if isinstance(each, Mapping):
                group = cls.of(each).variables
                dataset.variables |= {f"{name}/{path}": x for path, x in group.items()}
            else:
                array = each if np.ma.isMaskedArray(each) else np.asarray(each)
                dataset.add_array(str(name), array)
        return dataset

    def add_array(self, path: str, array: Any, **labels: Any) -> None:
        """`labels` are further fields of its `Variable`, such as the unit."""
        by_column = array.flags.f_contiguous and not array.flags.c_contiguous
        variable = Variable(array.__getitem__, array.shape, first_is_fastest=by_column)
        self.add(path, replace(variable, **labels), array.dtype)

    def add(self, path: str, variable: Variable, dtype: np.dtype[Any]) -> None:
        """Each field of a structured array is a variable."""
        self.variables.update(_fields(path, variable, dtype))

    def within(self, group: str | None) -> "Dataset":
        """That group alone, or everything if none is named."""
        if not group:
            return self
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
        return Dataset(inside, notices=self.notices)

    @property
    def contents(self) -> str:
        """For the end of a message."""
        first = list(self.variables.items())[:_MOST_LISTED]
        listed = ", ".join(f"{path[:80]!r} ({_described(each)})" for path, each in first)
        more = len(self.variables) - len(first)
        return f"the file holds {listed or 'no arrays'}" + (f" and {more} more" if more else "")


def _described(variable: Variable) -> str:
    if variable.problem:
        return "unreadable"
    size = " x ".join(map(str, variable.shape)) or "1"
    words = [word[:40] for word in (*variable.aliases[:1], variable.unit) if word]
    return ", ".join([size, *words])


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
