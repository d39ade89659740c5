"""The nonlinearities g_i of equation 1, from a user's formula in one unknown."""

import ast
import copy
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nextshot.algorithms.ars import jets
from nextshot.algorithms.ars.intervals import ONE, Floats, Interval
from nextshot.algorithms.ars.jets import Jet
from nextshot.algorithms.ars.rules import OPERATORS, RULES
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula

_Program = Callable[[Jet, Mapping[str, Any]], Jet]


class Shape(NamedTuple):
    """What is proved of each g_i (a column) on each interval (a row)."""

    least: Floats
    most: Floats
    """The range of g_i where it is defined; `least` is above `most` if that is nowhere."""
    direction: NDArray[np.int8]
    """1 if it never falls, -1 if it never rises, 0 if neither is proved."""
    curvature: NDArray[np.int8]
    """1 if it is convex, -1 if it is concave, 0 if neither is proved."""
    gentlest: Floats
    """A lower bound on the size of its slope."""
    rounded: Floats
    """As in `Jet`."""
    left: Floats
    right: Floats
    """Its values at the two ends."""


class Nonlinearity:
    """A formula as a function of `unknown`. Every other name in it is given in `known`.

    A known value may be an array of n numbers, such as the settings of a trace: the object then
    stands for n functions, which run along the last axis of whatever it returns.
    """

    def __init__(
        self, formula: Formula | str, unknown: str = "x", known: Mapping[str, ArrayLike] = {}
    ) -> None:
        if isinstance(formula, str):
            formula = Formula(formula, [unknown, *known])
        self._formula, self._unknown = formula, unknown
        self._program = _compile(formula.tree, unknown, formula.names)
        self._known = {name: np.asarray(value, np.float64)[()] for name, value in known.items()}

    def given(self, known: Mapping[str, ArrayLike]) -> Self:
        """The same formula with these known values, without compiling it again."""
        other = copy.copy(self)
        other._known = self._known | {k: np.asarray(v, np.float64)[()] for k, v in known.items()}
        return other

    def select(self, which: NDArray[np.intp]) -> Self:
        """Only the functions numbered `which`."""
        return self.given({k: v[which] for k, v in self._known.items() if np.size(v) > 1})

    def __call__(self, x: Floats) -> Any:
        with np.errstate(all="ignore"):
            return self._formula({**self._known, self._unknown: x})

    def shape(self, low: Floats, high: Floats, count: int) -> Shape:
        """The `count` functions on the intervals from `low` to `high`, which may be infinite."""
        low, high = low[:, None], high[:, None]
        blank = np.zeros((len(low), count))
        left, right = self(low) + blank, self(high) + blank
        with np.errstate(all="ignore"):
            jet = self._program(Jet(Interval(low, high), ONE), self._known)
            smooth = jet.grade + blank == jets.SMOOTH
            direction, curvature = _sign(jet.slope, smooth), _sign(jet.bend, smooth)
            # The mean value theorem is tighter when the unknown appears more than once.
            fall = np.where(jet.slope.low >= 0, 0.0, jet.slope.low * (high - low))
            rise = np.where(jet.slope.high <= 0, 0.0, jet.slope.high * (high - low))
            usable = smooth & np.isfinite(left) & np.isfinite(right)
            least = np.where(usable, np.fmax(left + fall, right - rise), -np.inf)
            most = np.where(usable, np.fmin(left + rise, right - fall), np.inf)
            least, most = np.fmax(least, jet.value.low), np.fmin(most, jet.value.high)
        nowhere = jet.grade == jets.UNDEFINED
        return Shape(
            np.where(nowhere, np.inf, np.minimum(least, most)),  # rounding can cross the two
            np.where(nowhere, -np.inf, np.maximum(least, most)),
            direction,
            curvature,
            np.where(smooth, jet.slope.smallest, 0.0),
            np.where(smooth & np.isfinite(jet.rounded), jet.rounded, 0.0),
            left,
            right,
        )


def _sign(values: Interval, smooth: Any) -> NDArray[np.int8]:
    sign = np.where(values.low >= 0, 1, np.where(values.high <= 0, -1, 0))
    return np.asarray(sign * smooth, dtype=np.int8)


def _compile(node: ast.expr, unknown: str, names: frozenset[str]) -> _Program:
    if not any(isinstance(part, ast.Name) and part.id == unknown for part in _operands(node)):
        fixed = Formula.of(node)
        if fixed.is_complex:
            raise ConfigError("there are no bounds for complex numbers")
        return lambda x, known: jets.constant(fixed(known))
    rule: Callable[..., Jet]
    match node:
        case ast.BinOp(left, op, right):
            rule, parts = OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand):
            rule, parts = OPERATORS[type(sign)], [operand]
        case ast.Compare(left, ops, rest):
            rule, parts = functools.partial(_compare, ops), [left, *rest]
        case ast.Call(ast.Name(id=name), parts):
            if name not in RULES:
                raise ConfigError(
                    f"adaptive rejection sampling has no rigorous bound on {name} of the unknown "
                    f"{unknown!r}"
                )
            rule = RULES[name]
        case _:
            return lambda x, known: x
    programs = [_compile(part, unknown, names) for part in parts]
    return lambda x, known: rule(*(program(x, known) for program in programs))


def _operands(node: ast.expr) -> list[ast.AST]:
    """Every node but the names of functions, which an unknown may share."""
    called = [part.func for part in ast.walk(node) if isinstance(part, ast.Call)]
    return [part for part in ast.walk(node) if part not in called]


def _compare(ops: list[ast.cmpop], *sides: Jet) -> Jet:
    links = (OPERATORS[type(op)](a, b) for op, a, b in zip(ops, sides, sides[1:], strict=False))
    return functools.reduce(operator.mul, links)
