"""What a model predicts on each channel: from formulas, or from a user's Python function."""

import importlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nextshot.algorithms.config import ModelConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.messages import SINGLE_CHANNEL
from nextshot.algorithms.numerics.arrays import Values

Response = Callable[[Values], Any]


def compile_formulas(config: ModelConfig, names: Collection[str]) -> dict[str, Formula]:
    if isinstance(config.formula, str):
        with under_key("formula"):
            return {SINGLE_CHANNEL: Formula(config.formula, names)}
    formulas = {}
    for channel, text in (config.formula or {}).items():
        with under_key(f"formula.{channel}"):
            formulas[channel] = Formula(text, names)
    return formulas


def load_function(reference: str, probe: Values) -> dict[str, Response]:
    """The channels of `module:function`, once it is seen to work on the arrays in `probe`."""
    module, _, name = reference.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), name)):
        raise ConfigError(f'write it as "module:function", not {reference!r}')
    try:
        function = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise ConfigError(f"cannot load {reference} ({type(error).__name__}: {error})") from None

    def channel(key: str | None) -> Response:
        def respond(values: Values) -> Any:
            result = function(**{name: _read_only(each) for name, each in values.items()})
            return np.asarray(result if key is None else result[key], dtype=np.float64)

        return respond

    try:
        result = function(**{name: _read_only(each) for name, each in probe.items()})
        named = isinstance(result, Mapping)
        parts = list(result.values()) if named else [result]
        if not parts or any(map(np.iscomplexobj, parts)):
            raise TypeError("return real numbers, or a dict of them by channel")
        responses = (
            {str(k): channel(k) for k in result} if named else {SINGLE_CHANNEL: channel(None)}
        )
        for response in responses.values():
            _require_elementwise(response, probe)
    except Exception as error:
        raise ConfigError(
            f"{reference} must take {', '.join(probe)} as keywords and work element by element on "
            f"numpy arrays that broadcast ({type(error).__name__}: {error})"
        ) from None
    return responses


def _read_only(value: Any) -> Any:
    """So that `t *= 2` in a user's function is an error, and does not rewrite the stored data."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _require_elementwise(response: Response, probe: Values) -> None:
    shape = np.broadcast_shapes(*(np.shape(each) for each in probe.values()))
    together = np.broadcast_to(response(probe), shape)
    for index in (0, -1):
        one = {name: np.ravel(each)[[index]] for name, each in probe.items()}
        alone = response(one)
        if not np.allclose(alone, together.flat[index], rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError("one element's result depends on the others, or on chance")
