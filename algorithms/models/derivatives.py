"""Derivatives of a formula, by reverse-mode automatic differentiation.

The formula is laid out as a tape of operations, each distinct part once. One pass forwards gives
every part's value. One pass backwards applies the chain rule, and gives the derivative of the whole
with respect to every part, for about twice the work of a value however many parameters there are.

The whole is real, but a part z may be complex. Its slope s then means that the whole changes by
Re(s dz), which also covers abs, angle and the others that have no complex derivative.
"""

import ast
import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nextshot.algorithms.formula import Formula
from nextshot.algorithms.functions import FUNCTIONS, SHAPING, TO_REAL
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.numerics.trigonometry import FASTER

# The derivative of an operation by one argument, from its result and then all its arguments.
Rule = Callable[..., Any] | None  # None: it is 0 almost everywhere

_ONE = np.float64(1.0)
_sin, _cos = FASTER.get("sin", np.sin), FASTER.get("cos", np.cos)


def _voigt(argument: int) -> Rule:
    def by_central_difference(y: Any, *at: Any) -> Any:
        step = 1e-5 * (at[1] + at[2])
        above, below = ([x + s * (i == argument) for i, x in enumerate(at)] for s in (step, -step))
        return (special.voigt_profile(*above) - special.voigt_profile(*below)) / (2 * step)

    return by_central_difference


_RULES: dict[str, tuple[Rule, ...]] = {
    "Add": (lambda y, a, b: _ONE, lambda y, a, b: _ONE),
    "Sub": (lambda y, a, b: _ONE, lambda y, a, b: -_ONE),
    "Mult": (lambda y, a, b: b, lambda y, a, b: a),
    "Div": (lambda y, a, b: 1 / b, lambda y, a, b: y / -b),
    "Mod": (lambda y, a, b: _ONE, lambda y, a, b: -(a // b)),
    "FloorDiv": (None, None),
    "USub": (lambda y, a: -_ONE,),
    "UAdd": (lambda y, a: _ONE,),
    "power": (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: special.xlogy(y, a)),
    "square": (lambda y, a: a + a,),
    "sqrt": (lambda y, a: 0.5 / y,),
    "exp": (lambda y, a: y,),
    "expm1": (lambda y, a: y + 1,),
    "log": (lambda y, a: 1 / a,),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "log2": (lambda y, a: np.log2(np.e) / a,),
    "log10": (lambda y, a: np.log10(np.e) / a,),
    "sin": (lambda y, a: _cos(a),),
    "cos": (lambda y, a: -_sin(a),),
    "tan": (lambda y, a: 1 + y * y,),
    "sinc": (lambda y, a: np.where(a == 0, 0.0, (_cos(np.pi * a) - y) / a),),
    "arcsin": (lambda y, a: (1 - a * a) ** -0.5,),
    "arccos": (lambda y, a: -((1 - a * a) ** -0.5),),
    "arctan": (lambda y, a: 1 / (1 + a * a),),
    "arctan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "hypot": (lambda y, a, b: a / y, lambda y, a, b: b / y),
    "sinh": (lambda y, a: np.cosh(a),),
    "cosh": (lambda y, a: np.sinh(a),),
    "tanh": (lambda y, a: 1 - y * y,),
    "arcsinh": (lambda y, a: (a * a + 1) ** -0.5,),
    "arccosh": (lambda y, a: (a * a - 1) ** -0.5,),
    "arctanh": (lambda y, a: 1 / (1 - a * a),),
    "erf": (lambda y, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "erfc": (lambda y, a: -2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "j0": (lambda y, a: -special.j1(a),),
    "j1": (lambda y, a: np.where(a == 0, 0.5, special.j0(a) - y / a),),
    "voigt_profile": (_voigt(0), _voigt(1), _voigt(2)),
    "abs": (lambda y, a: np.sign(a).conjugate(),),
    "angle": (lambda y, a: -1j / a,),
    "real": (lambda y, a: _ONE,),
    "imag": (lambda y, a: np.complex128(-1j),),
    "conj": (lambda y, a: _ONE,),
    "sign": (None,),
    "floor": (None,),
    "ceil": (None,),
    "heaviside": (None, lambda y, a, b: 1.0 * (a == 0)),
    "minimum": (lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    "maximum": (lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
    "where": (None, lambda y, c, a, b: 1.0 * (c != 0), lambda y, c, a, b: 1.0 * (c == 0)),
    "clip": (
        lambda y, a, low, high: 1.0 * (y == a),
        lambda y, a, low, high: 1.0 * ((a < low) & (y == low)),
        lambda y, a, low, high: 1.0 * ((y != a) & (y == high) & (y != low)),
    ),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **FASTER,
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Mod": operator.mod,
    "FloorDiv": operator.floordiv,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_TWISTED = {*TO_REAL, "conj"}
_SELECTORS = {"where", "minimum", "maximum", "clip"}


class _Part(NamedTuple):
    text: str
    operation: str | None  # None for a leaf: a name, a number or a comparison
    function: Callable[..., Any]  # of the inputs' values; for a leaf, of all the named values
    inputs: tuple[int, ...]  # places on the tape
    varies: bool  # whether it holds one of the unknowns


class Derivatives:
    def __init__(self, formula: Formula, unknowns: Collection[str]) -> None:
        self._unknowns = frozenset(unknowns)
        self._tape: list[_Part] = []
        self._places: dict[str, int] = {}
        self._record(formula.tree)
        self._is_complex = any(part.operation in _TWISTED for part in self._tape)
        # The branch that is not selected may be NaN, and zero times that must stay zero.
        self._selects = any(part.operation in _SELECTORS for part in self._tape)

    def __len__(self) -> int:
        """The number of operations in a value."""
        return sum(part.operation is not None for part in self._tape)

    def __call__(self, values: Values) -> tuple[Any, Values]:
        """The value, and its derivative by each unknown that it changes smoothly with."""
        results, slopes = self._sweep(values, everywhere=False)
        places = ((name, self._places.get(name)) for name in self._unknowns)
        return results[-1], {name: slopes[place].real for name, place in places if place in slopes}

    def by_arguments(self, values: Values) -> dict[tuple[str, str], Any]:
        """The derivative by an offset inside each function, by its name and its argument's text."""
        results, slopes = self._sweep(values, everywhere=True)
        found = {}
        for place, (_, operation, _, inputs, _) in enumerate(self._tape):
            if operation in SHAPING and len(inputs) == 1 and place in slopes:
                (rule,), (argument,) = _RULES[operation], inputs
                inner = rule(results[place], results[argument]) if rule else 0.0
                found[operation, self._tape[argument].text] = (
                    _passed_on(operation, slopes[place]) * inner
                ).real
        return found

    def _sweep(self, values: Values, everywhere: bool) -> tuple[list[Any], dict[Any, Any]]:
        tape, results = self._tape, list[Any]()
        for _, operation, function, inputs, _ in tape:
            results.append(function(*[results[i] for i in inputs] if operation else [values]))
        slopes: dict[int, Any] = {len(tape) - 1: _ONE}
        for place in reversed(range(len(tape))):
            operation, inputs, outer = tape[place].operation, tape[place].inputs, slopes.get(place)
            if operation is None or outer is None:
                continue
            arguments = [results[i] for i in inputs]
            if self._is_complex:
                outer = _passed_on(operation, outer)
            for index, rule in zip(inputs, _RULES[operation], strict=True):
                if rule and (everywhere or tape[index].varies):
                    inner = rule(results[place], *arguments)
                    slope = inner if outer is _ONE else outer if inner is _ONE else outer * inner
                    if self._selects:
                        slope = np.where(outer == 0, 0.0, slope)
                    slopes[index] = slopes[index] + slope if index in slopes else slope
        return results, slopes

    def _record(self, node: ast.expr) -> int:
        text = ast.unparse(node)
        if text not in self._places:
            operation, operands = _operation(node)
            inputs = tuple(map(self._record, operands))
            varies = text in self._unknowns or any(self._tape[i].varies for i in inputs)
            function = _OPERATIONS[operation] if operation else Formula.of(node)
            self._places[text] = len(self._tape)
            self._tape.append(_Part(text, operation, function, inputs, varies))
        return self._places[text]


def _passed_on(operation: str, slope: Any) -> Any:
    if operation == "conj":
        return slope.conjugate()
    return slope.real if operation in TO_REAL else slope


def _operation(node: ast.expr) -> tuple[str | None, list[ast.expr]]:
    match node:
        case ast.BinOp(base, ast.Pow(), ast.Constant(value=2)):
            return "square", [base]
        case ast.BinOp(left, op, right):
            return "power" if isinstance(op, ast.Pow) else type(op).__name__, [left, right]
        case ast.UnaryOp(sign, operand):
            return type(sign).__name__, [operand]
        case ast.Call(ast.Name(id=name), arguments):
            return name, arguments
    return None, []
