"""A user's Python function as a model: which keywords it gets, and what it may return.

It gets the settings, the parameters and the stream's arrays by name. It is tried on a *probe*,
which has settings from all over as columns and draws from the prior as rows.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.imports import imported, name_of, read_only
from nextshot.algorithms.messages import SINGLE_CHANNEL
from nextshot.algorithms.models.response import PARTS, Response, arrays_of
from nextshot.algorithms.models.sweeps import Sweeps
from nextshot.algorithms.models.whole_trace import WholeTrace
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.validation import suggest


class UserFunction:
    """`names` are the settings and parameters. It need not take those that are `optional`."""

    def __init__(
        self,
        function: str | Callable[..., Any],
        stream: StreamConfig,
        sweeps: Sweeps,
        names: Collection[str],
        optional: Collection[str],
    ) -> None:
        self.name = name_of(function)
        self._function = imported(function, "function") if isinstance(function, str) else function
        self.sweeps = sweeps
        arrays = arrays_of(stream)
        self.keywords = self._keywords([*names, *arrays], [*optional, *arrays])
        self.variables = [name for name in self.keywords if name not in arrays]
        self._arrays = {name: read_only(arrays[name]) for name in arrays if name in self.keywords}
        self._labels = {name: np.array(each) for name, each in stream.labels.items()}

    def __call__(self, values: Values, protected: bool = True) -> Mapping[Any, Any]:
        """Its result by channel. It may write to values that are not `protected`."""
        arguments = {
            name: read_only(values[name]) if protected else values[name] for name in self.variables
        }
        for name in self._labels.keys() & arguments.keys():
            arguments[name] = self._labels[name][np.asarray(values[name], np.intp)]
        result = self._function(**arguments, **self._arrays)
        if isinstance(result, Mapping):
            return result
        if np.iscomplexobj(result):
            return {channel: getattr(np, part)(result) for channel, part in PARTS.items()}
        return {SINGLE_CHANNEL: result}

    def _keywords(self, offered: list[str], optional: Collection[str]) -> list[str]:
        """Those of the offered names that it is called with."""
        try:
            signature = inspect.signature(self._function, follow_wrapped=False)
        except (TypeError, ValueError):  # Compiled code may have no signature.
            return offered
        own = signature.parameters
        if any(each.kind is each.VAR_KEYWORD for each in own.values()):
            return offered
        keywords = [name for name in offered if name in own or name not in optional]
        spare = [name for name in keywords if name not in own]
        for name, each in own.items():
            is_required = each.default is each.empty and each.kind is not each.VAR_POSITIONAL
            if is_required and name not in offered:
                hint = suggest(name, spare) if spare else f"give {name} a prior, or fix it"
                raise ConfigError(
                    f"{self.name} must take {', '.join(keywords)} as keywords, but it asks for "
                    f"{name}, which is neither a setting nor a parameter; {hint}"
                )
        if spare:
            raise ConfigError(
                f"{self.name} must take {', '.join(keywords)} as keywords, but it has no "
                f"argument called {spare[0]}"
            )
        return keywords


def on_arrays(
    function: UserFunction, trace: WholeTrace | None, probe: Values
) -> dict[str, Response] | None:
    """Its channels, if it is seen to work on the arrays in `probe`."""

    def channel(key: Any) -> Response:
        def respond(values: Values) -> Any:
            return np.asarray(function(function.sweeps.selected(values))[key], dtype=np.float64)

        return trace.sampled(respond) if trace else respond

    try:
        result = function(function.sweeps.selected(trace.example(probe) if trace else probe))
        if not result or any(map(np.iscomplexobj, result.values())):
            raise TypeError("return numbers, or a dict of real ones by channel")
        responses = {str(key): channel(key) for key in result}
        for response in responses.values():
            _require_elementwise(response, probe)
            if not trace:
                _require_any_layout(response, probe)
    except Exception:  # It is tried on plain numbers next, and any error is reported from there.
        return None
    return responses


def _require_elementwise(response: Response, probe: Values) -> None:
    shape = np.broadcast_shapes(*(np.shape(each) for each in probe.values()))
    together = np.broadcast_to(response(probe), shape)
    rounding = 1e-12 * np.median(np.abs(np.nan_to_num(together)).max(axis=0) if shape else 0.0)
    for index in (0, -1):
        one = {name: np.ravel(each)[[index]] for name, each in probe.items()}
        alone = response(one)
        if not np.allclose(alone, together.flat[index], 1e-6, rounding, equal_nan=True):
            raise ValueError("one element's result depends on the others, or on chance")


def _require_any_layout(response: Response, probe: Values) -> None:
    """A function that loops over a setting works while that is a column, but in no other way."""
    shape = np.broadcast_shapes((1, 1), *(np.shape(each) for each in probe.values()))
    usual = np.broadcast_to(response(probe), shape)
    settings = {name: each for name, each in probe.items() if np.ndim(each) == 2}
    turned = probe | {name: x[:, None] for name, x in probe.items() if np.ndim(x) == 1}
    turned |= {name: each.ravel() for name, each in settings.items()}
    single = probe | {name: each[0, 0] for name, each in settings.items()}
    rounding = 1e-12 * np.median(np.abs(np.nan_to_num(usual)).max(axis=0))
    for values, expected in ((turned, usual.T), (single, usual[0])):
        found = np.broadcast_to(response(values), expected.shape)
        if not np.allclose(found, expected, 1e-6, rounding, equal_nan=True):
            raise ValueError("its result depends on the shape of its arguments")
