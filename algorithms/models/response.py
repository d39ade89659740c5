"""What a model predicts on each channel, from its formulas."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nextshot.algorithms.config import ModelConfig, StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula, require_name
from nextshot.algorithms.messages import QUADRATURES, SINGLE_CHANNEL
from nextshot.algorithms.models.whole_trace import WholeTrace
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.syntax import Shorthands

Response = Callable[[Values], Any]

TURN = "_turn"  # 1 for I, and -i for Q
PARTS = dict(zip(QUADRATURES, ("real", "imag"), strict=True))


def compile_parts(
    config: ModelConfig, stream: StreamConfig, names: Collection[str], given: Mapping[str, ast.expr]
) -> Shorthands:
    """A model's `define`, in which each part may use those before it and those that are given."""
    shorthands = Shorthands(given, stream.labels, along_a_trace=bool(config.trace))
    for name, text in config.define.items():
        with under_key(f"define.{name}"):
            require_name(name)
            if name in names or name in given:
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
            for channel, part in PARTS.items()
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
    arrays = arrays_of(stream)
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


def _unconvolved(node: ast.AST) -> set[str]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "convolve":
        return set()
    own = {node.id} if isinstance(node, ast.Name) else set()
    return own.union(*map(_unconvolved, ast.iter_child_nodes(node)))


def arrays_of(stream: StreamConfig) -> Values:
    return {name: np.array(each) for name, each in stream.arrays.items()}
