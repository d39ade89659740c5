"""A model that can only be worked out for a whole trace at once, made to look like any other."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import MAX_TRACE_LENGTH
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.validation import quote, suggest

_BLOCK = 2**16  # points worked on at a time
_ON_A_POINT = 1e-6  # of a step


class WholeTrace:
    """Its model gets the setting as all the points of its grid, and all else as a column."""

    def __init__(self, name: str, stream: StreamConfig) -> None:
        if (setting := stream.settings.get(name)) is None:
            raise ConfigError(
                f"there is no setting {quote(name)}; {suggest(name, stream.settings)}"
            )
        low, high = setting.bounds
        points = math.floor((high - low) / (setting.step or math.inf) + _ON_A_POINT) + 1
        if not (setting.step and 2 <= points <= MAX_TRACE_LENGTH):
            raise ConfigError(
                f"the setting {name} needs a min, a max and a step that give the trace's points, "
                f"from 2 to {MAX_TRACE_LENGTH:,} of them"
            )
        self.name, self._step, self.grid = (
            name,
            setting.step,
            low + setting.step * np.arange(points),
        )

    def __len__(self) -> int:
        return len(self.grid)

    def example(self, scope: Values) -> Values:
        """What the model gets, for one of these draws."""
        return {n: np.ravel(each)[:1, None] for n, each in scope.items()} | {self.name: self.grid}

    def sampled(self, whole: Callable[[Values], Any]) -> Callable[[Values], Any]:
        """Between points it goes in a straight line, and beyond the ends it is NaN."""

        def respond(scope: Values) -> Any:
            places = (np.asarray(scope[self.name]) - self.grid[0]) / self._step
            inputs, which = _distinct({n: x for n, x in scope.items() if n != self.name}, places)
            traces, size = np.empty((which.max() + 1, len(self))), max(_BLOCK // len(self), 1)
            for start in range(0, len(traces), size):
                block = {name: each[start : start + size] for name, each in inputs.items()}
                traces[start : start + size] = whole(block | {self.name: self.grid})
            nearest = np.rint(places).clip(0, len(self) - 1)
            value, past = traces[which, nearest.astype(np.intp)], places - nearest
            if np.abs(past).max() < _ON_A_POINT:
                return value
            beside = (nearest + np.sign(past)).clip(0, len(self) - 1).astype(np.intp)
            between = value + np.abs(past) * (traces[which, beside] - value)
            return np.where(np.abs(past) <= 0.5, between, np.nan)

        return respond


def _distinct(inputs: Values, places: Any) -> tuple[Values, Any]:
    """Each as a column, with no repeats along the rows; and the index of each element in those."""
    shape = np.broadcast_shapes((1,) * places.ndim, *map(np.shape, inputs.values()))
    table = np.empty((len(inputs), *shape))
    for index, each in enumerate(inputs.values()):
        table[index] = each
    picks = []
    for axis in range(1, table.ndim):
        if table.shape[axis] == 1:
            picks.append(np.zeros(1, np.intp))
            continue
        others = tuple(each for each in range(table.ndim) if each != axis)
        is_new = np.r_[True, (np.diff(table, axis=axis) != 0).any(axis=others)]
        table = table.compress(is_new, axis)
        picks.append(is_new.cumsum() - 1)
    count = math.prod(table.shape[1:])
    which = np.arange(count).reshape(table.shape[1:])[np.ix_(*picks)]
    return dict(zip(inputs, table.reshape(len(inputs), count, 1), strict=True)), np.asarray(which)
