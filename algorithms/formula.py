"""Formulas from a config: parsed against a whitelist, compiled once, evaluated on arrays.

A formula holds only numbers, known names, arithmetic, comparisons and calls of `FUNCTIONS`, so it
can run no other code. Every operation is done in numpy floats: 1/0 is inf, (-1)**0.5 is NaN and
9**9**9 is inf at once, where Python would raise, go complex or hang. Callers silence numpy's
warnings about these.
"""

import ast
import copy
import keyword
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.numerics.trigonometry import FASTER
from nextshot.algorithms.validation import quote, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 100
_LONGEST_CHAIN = 16

_UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh sinc "
    "exp expm1 log log1p log2 log10 sqrt square abs sign floor ceil"
)
_ARITY = {
    **dict.fromkeys([*_UNARY.split(), "erf", "erfc", "j0", "j1"], 1),
    **dict.fromkeys(["arctan2", "hypot", "minimum", "maximum", "power", "heaviside"], 2),
    **dict.fromkeys(["where", "clip", "voigt_profile"], 3),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np if hasattr(np, name) else special, name) for name in _ARITY
}
CONSTANTS = {"pi": np.float64(np.pi)}

_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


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

    def __init__(self, text: str, known_names: Collection[str]) -> None:
        self.text = text
        self.tree = _regrouped(_parse(text))
        self.names = frozenset(_check(self.tree, known_names, depth=0))
        lowering = _Lowering(self.tree)
        function = ast.parse("lambda values: 0", mode="eval")
        function.body.body = lowering.visit(copy.deepcopy(self.tree))  # type: ignore[attr-defined]
        code = compile(ast.fix_missing_locations(function), "<formula>", "eval")
        self._evaluate: Callable[[Mapping[str, Any]], Any] = eval(code, lowering.scope)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._evaluate(values)


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"a formula may have {MAX_LENGTH} characters; this has {len(text)}")
    if "#" in text:
        raise ConfigError("a formula cannot hold a comment; put the # outside the quotes")
    try:
        return ast.parse(" ".join(text.split()), mode="eval").body
    except SyntaxError as error:
        near = (error.text or text)[max((error.offset or 1) - 6, 0) :][:20].strip()
        raise ConfigError(f"cannot read the formula near {near!r}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError):
        raise ConfigError(f"cannot read the formula {quote(text)}") from None


def _regrouped(node: ast.expr, depth: int = 0) -> ast.expr:
    """With long sums and products in brackets, since Python nests each term inside the next."""
    if depth > MAX_DEPTH:
        return node
    for joins, undoes, unit in ((ast.Add, ast.Sub, 0), (ast.Mult, ast.Div, 1)):
        first, rest = node, list[tuple[ast.operator, ast.expr]]()
        while isinstance(first, ast.BinOp) and isinstance(first.op, joins | undoes):
            rest.append((first.op, first.right))
            first = first.left
        if rest:
            terms = [(op, _regrouped(x, depth + 1)) for op, x in [(joins(), first), *rest[::-1]]]
            while len(terms) > _LONGEST_CHAIN:
                starts = range(0, len(terms), _LONGEST_CHAIN)
                terms = [(joins(), _chain(terms[i : i + _LONGEST_CHAIN], unit)) for i in starts]
            return _chain(terms, unit)
    for field, value in ast.iter_fields(node):
        if isinstance(value, ast.expr):
            setattr(node, field, _regrouped(value, depth + 1))
        elif isinstance(value, list):
            value[:] = [_regrouped(x, depth + 1) if isinstance(x, ast.expr) else x for x in value]
    return node


def _chain(terms: list[tuple[ast.operator, ast.expr]], unit: int) -> ast.expr:
    op, chain = terms[0]
    if isinstance(op, ast.Sub | ast.Div):
        chain = ast.BinOp(ast.Constant(unit), op, chain)
    for op, term in terms[1:]:
        chain = ast.BinOp(chain, op, term)
    return chain


def _check(node: ast.expr, known: Collection[str], depth: int) -> set[str]:
    """The names that `node` uses, if all of it is allowed."""
    if depth > MAX_DEPTH:
        raise ConfigError(f"the formula is nested more than {MAX_DEPTH} deep; simplify it")
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if abs(number) > 1e308:
                raise ConfigError("a number in the formula is too large")
            return set()
        case ast.Name(id=name):
            if name not in known and name not in CONSTANTS:
                raise ConfigError(f"unknown name {quote(name)}; {suggest(name, known)}")
            return {name} - set(CONSTANTS)
        case ast.BinOp(op=ast.BitXor()):
            raise ConfigError("write a power as ** instead of ^")
        case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS):
            parts = [left, right]
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            parts = [operand]
        case ast.Compare(left, ops, rest) if all(isinstance(op, _COMPARISONS) for op in ops):
            parts = [left, *rest]
        case ast.Call(ast.Name(id=name), parts, []):
            if name not in FUNCTIONS:
                raise ConfigError(f"unknown function {quote(name)}; {suggest(name, FUNCTIONS)}")
            if len(parts) != _ARITY[name]:
                raise ConfigError(f"{name} takes {_ARITY[name]} argument(s), not {len(parts)}")
        case _:
            raise ConfigError(
                "a formula holds only real numbers, names, arithmetic, comparisons and "
                "functions by their bare names, such as exp(x)"
            )
    return set().union(*(_check(part, known, depth + 1) for part in parts))


def _all_hold(*comparisons: Any) -> Any:
    # As floats, so that they add, subtract and negate like any other value.
    product = np.float64(1.0)
    for comparison in comparisons:
        product = product * comparison
    return product


def _is_operation(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp | ast.Call)


class _Lowering(ast.NodeTransformer):
    """Rewrites a checked tree so that it needs nothing but `scope` and the user's `values`.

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
        return self._name_for(np.float64(node.value))  # type: ignore[arg-type]

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        match node:
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=2)):  # several times faster
                return ast.Call(self._name_for(np.square), [self.visit(base)], [])
        return ast.BinOp(self.visit(node.left), node.op, self.visit(node.right))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        function = self._name_for(FASTER.get(name, FUNCTIONS[name]))
        return ast.Call(function, [self.visit(argument) for argument in node.args], [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs: list[ast.expr] = [
            ast.Compare(left, [op], [right])
            for left, op, right in zip(sides, node.ops, sides[1:], strict=False)
        ]
        return ast.Call(self._name_for(_all_hold), pairs, [])
