"""Formulas from a config: parsed against a whitelist, compiled once, evaluated on arrays.

A formula holds only numbers, known names, arithmetic, comparisons and calls of `FUNCTIONS`, so it
can run no other code. Every operation is done in numpy floats: 1/0 is inf, (-1)**0.5 is NaN and
9**9**9 is inf at once, where Python would raise, go complex or hang. Callers silence numpy's
warnings about these. Only an imaginary number, such as 1j, makes a formula complex.
"""

import ast
import keyword
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np

from nextshot.algorithms import syntax
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.functions import ALONG_A_TRACE, CONSTANTS, FUNCTIONS
from nextshot.algorithms.numerics.trigonometry import FASTER
from nextshot.algorithms.syntax import MAX_DEPTH, MAX_LENGTH, Shorthands
from nextshot.algorithms.validation import quote

__all__ = ["CONSTANTS", "FUNCTIONS", "MAX_DEPTH", "MAX_LENGTH", "Formula", "require_name"]

_CALLED = FUNCTIONS | FASTER | ALONG_A_TRACE


def require_name(name: str) -> None:
    """Refuse a setting's or parameter's name that a formula could not use."""
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise ConfigError(
            f"{quote(name)} cannot be used in a formula; start the name with a letter, "
            "and avoid spaces, signs and Python's keywords, such as lambda"
        )
    if name in CONSTANTS:
        raise ConfigError(f"{name!r} is a constant; choose another name")
    if name != (plain := unicodedata.normalize("NFKC", name)):
        raise ConfigError(f"a formula reads {name!r} as {plain!r}; use that name")


class Formula:
    """One expression. Its values must be numpy floats or arrays that broadcast together."""

    def __init__(
        self, text: str, known_names: Collection[str], shorthands: Shorthands | None = None
    ) -> None:
        self._compile(text, syntax.read(text, known_names, shorthands or Shorthands()))

    @classmethod
    def of(cls, tree: ast.expr) -> Self:
        """From a tree that is made of other formulas' parts."""
        formula = cls.__new__(cls)
        formula._compile(ast.unparse(tree), tree)
        return formula

    def real(self) -> Self:
        """Itself, where a complex value would have no meaning."""
        if self.is_complex:
            raise ConfigError("this must be real; take real, imag, abs or angle of it")
        return self

    def condition(self, example: str) -> Self:
        """Itself, where it has to say yes or no."""
        if not any(isinstance(node, ast.Compare) for node in ast.walk(self.real().tree)):
            raise ConfigError(f'this must be a comparison, such as "{example}"')
        return self

    def _compile(self, text: str, tree: ast.expr) -> None:
        self.text, self.tree = text, tree
        self.names, self.is_complex = frozenset(syntax.names_in(tree)), syntax.is_complex(tree)
        lowering = _Lowering(tree)
        function = ast.parse("lambda values: 0", mode="eval")
        function.body.body = lowering.visit(tree)  # type: ignore[attr-defined]
        code = compile(ast.fix_missing_locations(function), "<formula>", "eval")
        self._evaluate: Callable[[Mapping[str, Any]], Any] = eval(code, lowering.scope)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._evaluate(values)


def _all_hold(*comparisons: Any) -> Any:
    # As floats, so that they add, subtract and negate like any other value.
    product = np.float64(1.0)
    for comparison in comparisons:
        product = product * comparison
    return product


def _is_operation(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp | ast.Call)


class _Lowering(ast.NodeVisitor):
    """Makes of a checked tree one that needs nothing but `scope` and the user's `values`.

    A part that is written more than once is worked out once.
    """

    def __init__(self, tree: ast.expr) -> None:
        self.scope: dict[str, Any] = {"__builtins__": {}}
        self._uses = Counter(ast.dump(node) for node in ast.walk(tree) if _is_operation(node))
        self._kept: dict[str, str] = {}

    def visit(self, node: ast.AST) -> Any:
        if not _is_operation(node) or self._uses[key := ast.dump(node)] < 2:
            return super().visit(node)
        if key in self._kept:
            return ast.Name(self._kept[key], ast.Load())
        name = self._kept[key] = f"part{len(self._kept)}"
        return ast.NamedExpr(ast.Name(name, ast.Store()), super().visit(node))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in CONSTANTS:
            return self._name_for(CONSTANTS[node.id])
        return ast.Subscript(ast.Name("values", ast.Load()), ast.Constant(node.id), ast.Load())

    def _name_for(self, value: Any) -> ast.Name:
        name = f"_{len(self.scope)}"
        self.scope[name] = value
        return ast.Name(name, ast.Load())

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return self._name_for(np.asarray(node.value * 1.0)[()])  # type: ignore[operator]

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        match node:
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=2)):  # several times faster
                return ast.Call(self._name_for(np.square), [self.visit(base)], [])
        return ast.BinOp(self.visit(node.left), node.op, self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self.visit(node.operand))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        function = self._name_for(_CALLED[name])
        return ast.Call(function, [self.visit(argument) for argument in node.args], [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs: list[ast.expr] = [
            ast.Compare(left, [op], [right])
            for left, op, right in zip(sides, node.ops, sides[1:], strict=False)
        ]
        return ast.Call(self._name_for(_all_hold), pairs, [])
