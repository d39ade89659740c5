"""A formula's tree as C.

No text of a config is copied into code. Operators and functions come from the tables here, numbers
are printed afresh, and a name is used only if it is plain ASCII, behind a prefix.
"""

import ast
import math
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.functions import CONSTANTS

_SAME_IN_C = "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt erf erfc floor ceil"
_LIBRARY = {
    **{name: name for name in [*_SAME_IN_C.split(), "hypot"]},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "abs": "fabs",
    "power": "pow",
}
# The arguments of these are variables, so each is worked out once. As in numpy, NaN is passed on.
_SPELT_OUT = {
    "square": "{0} * {0}",
    "real": "{0}",
    "conj": "{0}",
    "imag": "0 * {0}",
    "angle": "atan2{f}(0, {0})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "sinc": "{0} == 0 ? 1 : sin{f}({pi} * {0}) / ({pi} * {0})",
    "minimum": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "maximum": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "heaviside": "{0} > 0 ? 1 : {0} < 0 ? 0 : {0} == 0 ? {1} : {0}",
    "where": "{0} != 0 ? {1} : {2}",
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_LONGEST_LINE = 70  # A longer part gets a variable of its own.
_LONGEST_COMMENT = 300
_SINGLE = np.finfo(np.float32)


def literal(number: float, is_single: bool = False) -> str:
    number = float(number)
    if math.isinf(number):
        return "(real)INFINITY" if number > 0 else "-(real)INFINITY"
    if not is_single:
        return repr(number)
    if number and not float(_SINGLE.tiny) <= abs(number) <= float(_SINGLE.max):
        raise ConfigError(f"single precision cannot hold {number:g}; use other units, or double")
    return f"{number!r}f"


def comment(text: str) -> str:
    """Text that cannot end a comment, start one, join two lines or form a trigraph."""
    plain = " ".join(text.replace("µ", "u").replace("μ", "u").split())
    plain = re.sub(r"[^ -~]|[\\?]", "_", plain)
    plain = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", plain)
    return plain if len(plain) <= _LONGEST_COMMENT else f"{plain[:_LONGEST_COMMENT]} ..."


class Body:
    """The statements of one C function, to which formulas are added.

    `sources` has the C expression for each name, such as `settings[0]`.
    """

    def __init__(self, sources: Mapping[str, str], is_single: bool) -> None:
        self.statements: list[str] = []
        self._sources = sources
        self._is_single = is_single
        self._suffix = "f" if is_single else ""
        self._type = "float" if is_single else "double"
        self._variables: dict[str, str] = {}  # by the dump of the tree that each holds
        self._uses = Counter[str]()

    def add(self, tree: ast.expr) -> str:
        """Its value as a C expression, which may use `statements`."""
        self._uses.update(ast.dump(x) for x in ast.walk(tree) if isinstance(x, ast.expr))
        return _bare(self._operand(tree))

    def _operand(self, node: ast.expr) -> str:
        key = ast.dump(node)
        if key in self._variables:
            return self._variables[key]
        if isinstance(node, ast.Constant):
            assert isinstance(node.value, int | float)
            return literal(node.value, self._is_single)
        if isinstance(node, ast.Name):
            if node.id in CONSTANTS:
                return literal(CONSTANTS[node.id], self._is_single)
            is_plain = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", node.id)
            self._variables[key] = self._declare(self._sources[node.id], is_plain and node.id)
            return self._variables[key]
        text = self._operation(node)
        if self._uses[key] > 1 or len(text) > _LONGEST_LINE:
            text = self._variables[key] = self._declare(_bare(text))
        return text

    def _declare(self, text: str, name: str | None = None) -> str:
        variable = f"the_{name}" if name else f"part{len(self.statements)}"
        self.statements.append(f"const {self._type} {variable} = {text};")
        return variable

    def _variable(self, node: ast.expr) -> str:
        text = self._operand(node)
        return text if text.isidentifier() else self._declare(_bare(text))

    def _operation(self, node: ast.expr) -> str:
        match node:
            case ast.UnaryOp(sign, operand):
                return f"({'-' if isinstance(sign, ast.USub) else '+'}{self._operand(operand)})"
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=2)):
                return self._call("square", [base])
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._call("power", [base, exponent])
            case ast.BinOp(left, ast.FloorDiv(), right):
                return f"floor{self._suffix}({self._operand(left)} / {self._operand(right)})"
            case ast.BinOp(left, ast.Mod(), right):
                # C's remainder has the sign of the dividend, and Python's that of the divisor.
                divisor = self._variable(right)
                rest = self._declare(f"fmod{self._suffix}({self._operand(left)}, {divisor})")
                return f"({rest} * {divisor} < 0 ? {rest} + {divisor} : {rest})"
            case ast.BinOp(left, operator, right):
                symbol = _ARITHMETIC[type(operator)]
                return f"({self._operand(left)} {symbol} {self._operand(right)})"
            case ast.Compare(left, operators, others):
                sides = [self._operand(side) for side in (left, *others)]
                tests = [
                    f"{sides[index]} {_COMPARISONS[type(operator)]} {sides[index + 1]}"
                    for index, operator in enumerate(operators)
                ]
                return f"(({self._type})({' && '.join(tests)}))"
            case ast.Call(ast.Name(id=name), arguments):
                return self._call(name, arguments)
        raise ConfigError(f"the compiled filter cannot evaluate {ast.unparse(node):.60}")

    def _call(self, name: str, arguments: list[ast.expr]) -> str:
        if name in _LIBRARY:
            listed = ", ".join(_bare(self._operand(each)) for each in arguments)
            return f"{_LIBRARY[name]}{self._suffix}({listed})"
        if name == "clip":
            raised = ast.Call(ast.Name("maximum", ast.Load()), arguments[:2], [])
            return self._call("minimum", [raised, arguments[2]])
        if name not in _SPELT_OUT:
            raise ConfigError(f"C99 has no function {name}, so it cannot be compiled")
        variables = map(self._variable, arguments)
        pi = literal(math.pi, self._is_single)
        return f"({_SPELT_OUT[name].format(*variables, f=self._suffix, pi=pi)})"


def _bare(operand: str) -> str:
    """An operand that starts with a bracket is wholly inside it."""
    return operand[1:-1] if operand.startswith("(") else operand
