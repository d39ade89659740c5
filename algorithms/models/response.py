"""What a model predicts on each channel: from formulas, or from a user's Python function."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nextshot.algorithms.config import ModelConfig, StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula, require_name
from nextshot.algorithms.imports import imported, read_only
from nextshot.algorithms.messages import QUADRATURES, SINGLE_CHANNEL
from nextshot.algorithms.models.whole_trace import WholeTrace
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.syntax import Shorthands

Response = Callable[[Values], Any]

TURN = "_turn"  # 1 for I, and -i for Q
_PARTS = dict(zip(QUADRATURES, ("real", "imag"), strict=True))


def compile_parts(config: ModelConfig, stream: StreamConfig, names: Collection[str]) -> Shorthands:
    """A model's `define`, in which each part may use those before it."""
    shorthands = Shorthands(labels=stream.labels, along_a_trace=bool(config.trace))
    for name, text in config.define.items():
        with under_key(f"define.{name}"):
            require_name(name)
            if name in names:
                raise ConfigError("a setting, parameter or array has the same name; rename one")
            part = {name: Formula(text, names, shorthands).tree}
        shorthands = replace(shorthands, parts={**shorthands.parts, **part})
    return shorthands


def compile_formulas(
    formula: str | Mapping[str, str] | None, names: Collection[str], shorthands: Shorthands
) -> dict[str, Formula]:
    if isinstance(formula, str):
        with under_key("formula"):
            whole = Formula(formula, names, shorthands)
        if not whole.is_complex:
            return {SINGLE_CHANNEL: whole}
        return {
            channel: Formula.of(ast.Call(ast.Name(part, ast.Load()), [whole.tree], []))
            for channel, part in _PARTS.items()
        }
    formulas = {}
    for channel, text in (formula or {}).items():
        with under_key(f"formula.{channel}"):
            formulas[channel] = Formula(text, names, shorthands).real()
    return formulas


def in_one_pass(formulas: Mapping[str, Formula]) -> Formula | None:
    """I and Q of one complex formula together: the real part, once that is times `TURN`."""
    match [each.tree for each in formulas.values()]:
        case [ast.Call(real, [whole]), ast.Call(_, [same])] if whole is same:
            turned = ast.BinOp(whole, ast.Mult(), ast.Name(TURN, ast.Load()))
            return Formula.of(ast.Call(real, [turned], []))
    return None


def along_trace(
    formulas: Mapping[str, Formula], stream: StreamConfig, trace: WholeTrace, probe: Values
) -> dict[str, Response]:
    arrays = _arrays(stream)
    for name in arrays.keys() - set[str]().union(
        *(_unconvolved(x.tree) for x in formulas.values())
    ):
        # Or a shift would push its tail over the end.
        arrays[name] = np.pad(arrays[name], (0, max(len(trace) - len(arrays[name]), 0)))
    responses = {
        channel: trace.sampled(lambda scope, formula=formula: formula(scope | arrays))  # type: ignore[misc]
        for channel, formula in formulas.items()
    }
    try:
        for response in responses.values():
            response(probe)
    except ValueError as error:
        if "shifted" in str(error):
            raise ConfigError(f"formula: {error}") from None
        lengths = ", ".join(f"{name} has {len(each):,}" for name, each in arrays.items())
        raise ConfigError(
            f"formula: the trace has {len(trace):,} points, and {lengths}; an array needs as "
            "many, or in convolve no more"
        ) from None
    return responses


def load_function(
    reference: str, stream: StreamConfig, trace: WholeTrace | None, probe: Values
) -> dict[str, Response]:
    """The channels of `module:function`, once it is seen to work on the arrays in `probe`."""
    function, arrays = imported(reference, "function"), _arrays(stream)
    labels = {name: np.array(each) for name, each in stream.labels.items()}

    def call(values: Values) -> Mapping[Any, Any]:
        named = {name: each[np.asarray(values[name], np.intp)] for name, each in labels.items()}
        result = function(**{n: read_only(each) for n, each in (values | arrays | named).items()})
        if not isinstance(result, Mapping) and np.iscomplexobj(result):
            return {channel: getattr(np, part)(result) for channel, part in _PARTS.items()}
        return result if isinstance(result, Mapping) else {SINGLE_CHANNEL: result}

    def channel(key: Any) -> Response:
        def respond(values: Values) -> Any:
            return np.asarray(call(values)[key], dtype=np.float64)

        return trace.sampled(respond) if trace else respond

    try:
        result = call(trace.example(probe) if trace else probe)
        if not result or any(map(np.iscomplexobj, result.values())):
            raise TypeError("return numbers, or a dict of real ones by channel")
        responses = {str(key): channel(key) for key in result}
        for response in responses.values():
            _require_elementwise(response, probe)
    except Exception as error:
        how = "return a trace for each row of" if trace else "work element by element on"
        raise ConfigError(
            f"{reference} must take {', '.join([*probe, *arrays])} as keywords and {how} "
            f"numpy arrays that broadcast ({type(error).__name__}: {error})"
        ) from None
    return responses


def _unconvolved(node: ast.AST) -> set[str]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "convolve":
        return set()
    own = {node.id} if isinstance(node, ast.Name) else set()
    return own.union(*map(_unconvolved, ast.iter_child_nodes(node)))


def _arrays(stream: StreamConfig) -> Values:
    return {name: np.array(each) for name, each in stream.arrays.items()}


def _require_elementwise(response: Response, probe: Values) -> None:
    shape = np.broadcast_shapes(*(np.shape(each) for each in probe.values()))
    together = np.broadcast_to(response(probe), shape)
    rounding = 1e-12 * np.median(np.abs(np.nan_to_num(together)).max(axis=0) if shape else 0.0)
    for index in (0, -1):
        one = {name: np.ravel(each)[[index]] for name, each in probe.items()}
        alone = response(one)
        if not np.allclose(alone, together.flat[index], 1e-6, rounding, equal_nan=True):
            raise ValueError("one element's result depends on the others, or on chance")
