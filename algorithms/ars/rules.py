"""The jet of each operator and function that a formula may use, with numpy's meaning of NaN.

A function that has no rule here is refused, since nothing could be proved about it.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms.ars.intervals import ONE, TWO, Interval, exactly, wave
from nextshot.algorithms.ars.jets import (
    DEFINED,
    PATCHY,
    SMOOTH,
    Jet,
    choose,
    constant,
    fixed_power,
    in_domain,
    positive,
    steps,
)


def _power(a: Jet, b: Jet) -> Jet:
    if b.value.low is b.value.high:  # a constant
        return fixed_power(a, b.value.low).at_most(b.grade)
    power = RULES["exp"]((b * RULES["log"](a)).padded()).padded()
    # A negative base has a power only where the exponent is whole. NaN ** 0 and 1 ** NaN are 1.
    wild = (a.value.low < 0) & (np.ceil(b.value.low) <= b.value.high)
    wild = wild | (a.grade < DEFINED) & b.value.holds(0) | (b.grade < DEFINED) & a.value.holds(1)
    return choose(wild, ~wild, Jet(Interval(-np.inf, np.inf), grade=PATCHY), power)


def _remainder(a: Jet, b: Jet) -> Jet:
    remainder = a - b * RULES["floor"](a / b)
    ends = np.minimum(b.value.low, 0.0), np.maximum(b.value.high, 0.0)
    return replace(remainder, value=remainder.value.within(*ends))


def _where(condition: Jet, a: Jet, b: Jet) -> Jet:
    size, defined = abs(condition.value), condition.grade >= DEFINED
    return choose(size.low > 0, (size.high == 0) & defined, a, b)  # numpy takes NaN as true


def _maximum(a: Jet, b: Jet) -> Jet:
    p, q = a.value, b.value
    larger = choose(p.low > q.high, q.low > p.high, a, b)
    value = Interval(np.maximum(p.low, q.low), np.maximum(p.high, q.high))
    worst = np.minimum(a.grade, b.grade)
    return replace(larger, value=value).at_most(np.where(worst < DEFINED, worst, SMOOTH))


def _rising(
    function: Callable[[Any], Any],
    derivatives: Callable[[Interval], tuple[Interval, Interval]],
    low: float = -np.inf,
    high: float = np.inf,
) -> Callable[[Jet], Jet]:
    """The rule for a function that increases over its domain, `low` to `high`."""

    def rule(a: Jet) -> Jet:
        if np.isinf(low):
            return a.chain(a.value.through(function), *derivatives(a.value))
        u = a.value.within(low, high)
        image = a.chain(u.through(function), *derivatives(u))
        # At the domain's edge the slope is infinite, and the function may have a cusp.
        cusp = (u.holds(low) | u.holds(high)) & a.slope.holds(0)
        return image.at_most(in_domain(a.value, low, high)).at_most(SMOOTH - cusp)

    return rule


def _of_quadratic(sign: float, shift: float, p: float) -> Callable[[Interval], Any]:
    """The derivatives of a function whose slope is (shift + sign * u**2) ** p."""

    def derivatives(u: Interval) -> tuple[Interval, Interval]:
        base = exactly(shift) + exactly(sign) * u**2
        return base**p, exactly(2 * sign * p) * u * base ** (p - 1)

    return derivatives


def _of_log(u: Interval, base: float = np.e) -> tuple[Interval, Interval]:
    inverse = Interval(1 / np.abs(u.high), 1 / np.abs(u.low))
    scale = ONE if base == np.e else exactly(1 / np.log(base))
    return scale * inverse, -(scale * inverse**2)


def _of_tanh(u: Interval) -> tuple[Interval, Interval]:
    first = abs(u).through(np.cosh) ** -2
    return first, -TWO * u.through(np.tanh) * first


def _of_erf(u: Interval) -> tuple[Interval, Interval]:
    first = exactly(2 / np.sqrt(np.pi)) * (-(u**2)).through(np.exp)
    return first, -TWO * u * first


def _sinusoid(a: Jet, *, cosine: bool) -> Jet:
    sin, cos = wave(np.sin, np.pi / 2, a.value), wave(np.cos, 0.0, a.value)
    return a.chain(cos, -sin, -cos) if cosine else a.chain(sin, cos, -sin)


def _band_limited(derivative: Callable[[Any, int], Any], rate: float) -> Callable[[Jet], Jet]:
    """The rule for a function whose k-th derivative is nowhere larger than rate ** k."""

    def rule(a: Jet) -> Jet:
        middle, radius = (a.value.low + a.value.high) / 2, (a.value.high - a.value.low) / 2
        ranges, reach = [], rate**3 * radius
        for order in (2, 1, 0):  # each range bounds the slope of the next
            centre, most = derivative(middle, order), rate**order
            ranges.append(Interval(np.fmax(centre - reach, -most), np.fmin(centre + reach, most)))
            reach = abs(ranges[-1]).high * radius + 1e-15
        return a.chain(*reversed(ranges))

    return rule


def _sinc_derivative(u: Any, order: int) -> Any:
    j0, j1, j2 = (special.spherical_jn(n, np.pi * np.abs(u)) for n in range(3))
    return np.pi**order * (j0, -np.sign(u) * j1, (2 * j2 - j0) / 3)[order]


def _cosh(a: Jet) -> Jet:
    value = abs(a.value).through(np.cosh)
    return a.chain(value, a.value.through(np.sinh), value)


def _staircase(function: Callable[[Any], Any]) -> Callable[[Jet], Jet]:
    return lambda a: steps(a.value.through(function)).at_most(
        np.where(a.grade < DEFINED, a.grade, SMOOTH)
    )


def _hypot(a: Jet, b: Jet) -> Jet:
    p, q = abs(a.value), abs(b.value)
    length = RULES["sqrt"](RULES["square"](a) + RULES["square"](b))
    return replace(length, value=Interval(np.hypot(p.low, q.low), np.hypot(p.high, q.high)))


def _arctan2(y: Jet, x: Jet) -> Jet:
    quarter = constant(np.float64(np.pi / 2))
    behind = _where(positive(y, or_zero=True), quarter, -quarter) - RULES["arctan"](x / y)
    angle = _where(positive(x), RULES["arctan"](y / x), behind).padded()
    return replace(angle, value=angle.value.within(-np.pi, np.pi))


RULES: dict[str, Callable[..., Jet]] = {
    "exp": _rising(np.exp, lambda u: (u.through(np.exp),) * 2),
    "expm1": _rising(np.expm1, lambda u: (u.through(np.exp),) * 2),
    "log": _rising(np.log, _of_log, 0.0),
    "log2": _rising(np.log2, lambda u: _of_log(u, 2.0), 0.0),
    "log10": _rising(np.log10, lambda u: _of_log(u, 10.0), 0.0),
    "log1p": _rising(np.log1p, lambda u: _of_log(u + ONE), -1.0),
    "sinh": _rising(np.sinh, lambda u: (abs(u).through(np.cosh), u.through(np.sinh))),
    "cosh": _cosh,
    "tanh": _rising(np.tanh, _of_tanh),
    "erf": _rising(special.erf, _of_erf),
    "erfc": lambda a: _rising(lambda u: special.erfc(-u), _of_erf)(-a),
    "arcsin": _rising(np.arcsin, _of_quadratic(-1, 1, -0.5), -1.0, 1.0),
    "arccos": lambda a: _rising(lambda u: np.arccos(-u), _of_quadratic(-1, 1, -0.5), -1.0, 1.0)(-a),
    "arctan": _rising(np.arctan, _of_quadratic(1, 1, -1.0)),
    "arcsinh": _rising(np.arcsinh, _of_quadratic(1, 1, -0.5)),
    "arccosh": _rising(np.arccosh, _of_quadratic(1, -1, -0.5), 1.0),
    "arctanh": _rising(np.arctanh, _of_quadratic(-1, 1, -1.0), -1.0, 1.0),
    "arctan2": _arctan2,
    "sin": lambda a: _sinusoid(a, cosine=False),
    "cos": lambda a: _sinusoid(a, cosine=True),
    "tan": lambda a: RULES["sin"](a) / RULES["cos"](a),
    "sinc": _band_limited(_sinc_derivative, np.pi),
    "j0": _band_limited(lambda u, order: special.jvp(0, u, order), 1.0),
    "j1": _band_limited(lambda u, order: special.jvp(1, u, order), 1.0),
    "sqrt": lambda a: fixed_power(a, np.float64(0.5)),
    "square": lambda a: fixed_power(a, np.float64(2.0)),
    "power": _power,
    "hypot": _hypot,
    "abs": lambda a: replace(_maximum(a, -a), value=abs(a.value)),
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "clip": lambda a, low, high: RULES["minimum"](_maximum(a, low), high),
    "where": _where,
    "heaviside": lambda a, b: _where(a, positive(a), b).at_most(
        np.where(a.grade < DEFINED, a.grade, SMOOTH)
    ),
    "sign": _staircase(np.sign),
    "floor": _staircase(np.floor),
    "ceil": _staircase(np.ceil),
}

OPERATORS: dict[type[ast.AST], Callable[..., Jet]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.Mod: _remainder,
    ast.FloorDiv: lambda a, b: RULES["floor"](a / b),
    ast.USub: operator.neg,
    ast.UAdd: lambda a: a,
    ast.Gt: lambda a, b: positive(a - b),
    ast.Lt: lambda a, b: positive(b - a),
    ast.GtE: lambda a, b: positive(a - b, or_zero=True),
    ast.LtE: lambda a, b: positive(b - a, or_zero=True),
    ast.Eq: lambda a, b: positive(-RULES["abs"](a - b), or_zero=True),
    ast.NotEq: lambda a, b: Jet(ONE) - OPERATORS[ast.Eq](a, b),
}
