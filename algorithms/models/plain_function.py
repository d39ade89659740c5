"""A function of plain numbers, as written for lmfit or `curve_fit`, made to take arrays.

It is called once for each distinct set of parameters. One setting, which it runs *along*, comes as
an array of its distinct values in ascending order, and all else as numbers. A function that takes
no array at all is called once for each reading too.

A solver often takes the first and the last of those values for its span. So if a function's results
depend on which values are asked for, the ends of the setting's range are always among them.

Such a function is taken to be slow. `engines/laplace.py` finds its posterior with few calls.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nextshot.algorithms.config import SettingConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.response import Response
from nextshot.algorithms.models.user_function import UserFunction
from nextshot.algorithms.models.whole_trace import WholeTrace
from nextshot.algorithms.numerics.arrays import Array, Values

# Told the function's name at each call, by which a caller can show progress.
call_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("call_watcher", default=None)

_REMEMBERED = 512  # calls, so that several channels, or a sweep that has not moved, cost no more
_ROUNDING = 1e-9  # of its largest result, by which one may depend on which others are asked for
_SOLVER_ERROR = 1e-3  # the same with the ends given, as a solver may step to each value


class _NotPointwiseError(ValueError):
    pass


class PlainFunction:
    """`ends` are values of the setting `along` that are asked for in every call."""

    def __init__(self, function: UserFunction, along: str | None, ends: tuple[float, ...]) -> None:
        self.name = function.name
        self.along = along
        self.channels: list[str] = []
        self._function = function
        self._ends = ends
        self._names = [name for name in function.variables if name != along]
        self._remembered = lru_cache(_REMEMBERED)(self._call)

    def responses(self, trace: WholeTrace | None) -> dict[str, Response]:
        each = {name: partial(self.respond, index) for index, name in enumerate(self.channels)}
        return {name: trace.sampled(x) if trace else x for name, x in each.items()}

    def respond(self, channel: int, values: Values) -> Array:
        values = self._function.sweeps.selected(values)
        arguments = np.broadcast_arrays(0.0, *(values[name] for name in self._names))
        table = np.stack([each.ravel() for each in arguments], axis=1)
        distinct, owners = np.unique(table, axis=0, return_inverse=True)
        places = values[self.along] if self.along else 0.0
        owners, places = np.broadcast_arrays(owners.reshape(arguments[0].shape), places)

        result = np.empty(places.size)
        order = np.argsort(owners, axis=None, kind="stable")
        groups = np.split(order, np.bincount(owners.ravel()).cumsum()[:-1])
        for numbers, group in zip(distinct[:, 1:].tolist(), groups, strict=True):
            wanted = places.flat[group]
            asked = np.union1d(wanted, self._ends)
            curve = self._remembered(tuple(numbers), asked.tobytes())[channel]
            result[group] = curve[np.searchsorted(asked, wanted)]
        return result.reshape(places.shape)

    def try_out(self, draw: Values, places: Array, pointwise: bool) -> bool:
        """Whether it is defined for that draw. Raises if it cannot be called in this way."""
        numbers = tuple(draw[name] for name in self._names)
        asked = np.union1d(places, self._ends)
        whole = self._call(numbers, asked.tobytes())
        if not np.isfinite(whole).any():
            return False
        scale = np.abs(whole[np.isfinite(whole)]).max()
        tolerance = scale * (_SOLVER_ERROR if self._ends else _ROUNDING)
        parts = [asked[:1], asked[1::3], asked[-2:-1]] if self.along and pointwise else [asked]
        for part in (np.union1d(each, self._ends) for each in parts if len(each)):
            expected = whole[:, np.searchsorted(asked, part)]
            found = self._call(numbers, part.tobytes())
            if not np.allclose(found, expected, 0.0, tolerance, equal_nan=True):
                raise _NotPointwiseError("one element's result depends on the others, or on chance")
        return True

    def _call(self, numbers: tuple[float, ...], asked: bytes) -> Array:
        """(channels, values asked for); NaN where the mathematics or a solver has failed."""
        if watch := call_watcher.get():
            watch(self.name)
        places = np.frombuffer(asked).copy()
        arguments: Values = dict(zip(self._names, map(np.float64, numbers), strict=True))
        if self.along:
            arguments[self.along] = places
        undefined = np.full((len(self.channels), len(places)), np.nan)
        try:
            result = self._function(arguments, protected=False)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            return undefined
        if not result or any(map(np.iscomplexobj, result.values())):
            raise TypeError("return numbers, or a dict of real ones by channel")
        curves = {str(name): np.asarray(each, np.float64).ravel() for name, each in result.items()}
        if any(each.size > len(places) for each in curves.values()):
            raise TypeError("return one number for each value of the setting")
        if any(each.size < len(places) for each in curves.values()):  # A solver gave up.
            return undefined
        self.channels = self.channels or list(curves)
        return np.array([curves[name] for name in self.channels])


def on_plain_numbers(
    function: UserFunction,
    settings: Mapping[str, SettingConfig],
    trace: WholeTrace | None,
    probe: Values,
) -> PlainFunction:
    """In the first way of calling it that works on the probe."""
    ways: list[tuple[str | None, tuple[float, ...]]] = []
    for name, setting in settings.items():
        if name in function.variables and not setting.labels:
            ways += [(name, ()), (name, setting.bounds)]
    ways = [(trace.name, ())] if trace else [*ways, (None, ())]

    failures: dict[str, None] = {}
    for along, ends in ways:
        plain = PlainFunction(function, along, ends)
        try:
            _try_on_probe(plain, function, settings, trace, probe)
        except _NotPointwiseError as error:
            # One point at a time it would work, but give something other than its author meant.
            if ends or trace or not along:
                cure = f'; if it needs every {along}, give trace = "{along}"' if ends else ""
                raise ConfigError(f"in {function.name}, {error}{cure}") from None
        except Exception as error:
            failures[f"{type(error).__name__}: {error}"] = None
        else:
            return plain
    raise ConfigError(
        f"{function.name} fails when it is given {', '.join(function.keywords)}, as arrays or as "
        f"plain numbers ({'; or '.join(failures)})"
    )


def _try_on_probe(
    plain: PlainFunction,
    function: UserFunction,
    settings: Mapping[str, SettingConfig],
    trace: WholeTrace | None,
    probe: Values,
) -> None:
    """On draws in turn, until it is defined for one."""
    places = np.zeros(1)
    if trace:
        places = trace.grid
    elif plain.along:
        places = np.append(probe[plain.along], settings[plain.along].bounds)
    for index in range(max(map(np.size, probe.values()), default=1)):
        draw = {name: np.ravel(each).take(index, mode="wrap") for name, each in probe.items()}
        if plain.try_out(function.sweeps.selected(draw), places, pointwise=not trace):
            return
    raise ValueError("it gives no number for each value of the settings, anywhere in the prior")


def _is_domain_error(error: Any) -> bool:
    """From Python's `math`, where numpy gives NaN. The wording changed in Python 3.14."""
    text = str(error)
    return text == "math domain error" or (text.startswith("expected a") and "input" in text)
