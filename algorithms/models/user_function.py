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
        self._arrays = {name: arrays[name] for name in arrays if name in self.keywords}
        self._labels = {name: np.array(each) for name, each in stream.labels.items()}

    def __call__(self, values: Values) -> Mapping[Any, Any]:
        """Its result by channel."""
        arguments = {name: values[name] for name in self.keywords if name in values}
        for name in self._labels.keys() & arguments.keys():
            arguments[name] = self._labels[name][np.asarray(values[name], np.intp)]
        arguments |= self._arrays
        result = self._function(**{name: read_only(each) for name, each in arguments.items()})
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
) -> dict[str, Response]:
    """Its channels, once it is seen to work on the arrays in `probe`."""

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
    except Exception as error:
        how = "return a trace for each row of" if trace else "work element by element on"
        raise ConfigError(
            f"{function.name} must take {', '.join(function.keywords)} as keywords and {how} "
            f"numpy arrays that broadcast ({type(error).__name__}: {error})"
        ) from None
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
