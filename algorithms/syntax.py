"""From a formula's text to a tree that holds only what is allowed, with its shorthands expanded.

A `sum(TERM for n in ...)` is written out term by term. So derivatives, the search for linear
parameters and everything else that reads a tree need to know nothing of sums.
"""

import ast
import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from nextshot.algorithms import habits
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.functions import ALONG_A_TRACE, ARITY, CONSTANTS, ON_COMPLEX, TO_REAL
from nextshot.algorithms.validation import quote, suggest, sweep_key

MAX_LENGTH = 4000
MAX_DEPTH = 100
MOST_TERMS = 500  # of all the sums in a formula together
_MOST_NODES = 20_000
_LONGEST_CHAIN = 16
_LARGEST = 1e308

_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


@dataclass(frozen=True)
class Shorthands:
    """What a formula may say beyond numbers, names and the usual functions."""

    parts: Mapping[str, ast.expr] = field(default_factory=dict)  # names for trees
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # a name holds their index
    # Calls such as previous(B), which give a name for their one argument.
    lookups: Mapping[str, Callable[[ast.expr], str]] = field(default_factory=dict)
    along_a_trace: bool = False


def read(text: str, known: Collection[str], shorthands: Shorthands) -> ast.expr:
    reader = _Reader(known, shorthands)
    tree = reader.visit(_regrouped(parse(text)), 0)
    if shorthands.parts or reader.terms:
        _require_modest(tree)
    return tree


def parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"a formula may have {MAX_LENGTH} characters; this has {len(text)}")
    try:
        tree = ast.parse(line := " ".join(text.split()), mode="eval").body
    except SyntaxError as error:
        if "#" not in text:
            near = (error.text or text)[max((error.offset or 1) - 6, 0) :][:20].strip()
            raise ConfigError(f"cannot read the formula near {near!r}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError):
        raise ConfigError(f"cannot read the formula {quote(text)}") from None
    else:
        if b"#" not in line.encode()[tree.end_col_offset :]:
            return tree
    raise ConfigError("a formula cannot hold a comment; put the # outside the quotes")


def names_in(node: ast.AST) -> set[str]:
    """The variables under `node`. One may share its name with a function."""
    if isinstance(node, ast.Name):
        return {node.id} - set(CONSTANTS)
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return set().union(*map(names_in, children))


def is_complex(node: ast.expr) -> bool:
    """Raises ConfigError where a complex number meets what is only for real ones."""
    match node:
        case ast.Constant(value=number):
            return isinstance(number, complex)
        case ast.UnaryOp(_, operand):
            return is_complex(operand)
        case ast.BinOp(left, op, right) if not isinstance(op, ast.Mod | ast.FloorDiv):
            return is_complex(left) | is_complex(right)
        case ast.Call(ast.Name(id=name), parts) if name in ON_COMPLEX:
            return max(map(is_complex, parts)) and name not in TO_REAL
    if any(is_complex(each) for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)):
        raise ConfigError(
            f"{quote(ast.unparse(node))} is only for real numbers; take real, imag, abs or angle "
            "of the complex part first"
        )
    return False


def total(terms: Sequence[ast.expr]) -> ast.expr:
    """Their sum, in pairs, so that the tree stays shallow."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return ast.BinOp(total(terms[:half]), ast.Add(), total(terms[half:]))


class _Reader:
    def __init__(self, known: Collection[str], shorthands: Shorthands) -> None:
        self._known = known
        self._shorthands = shorthands
        self._indices: dict[str, ast.expr] = {}  # the present value of each enclosing sum's index
        self.terms = 0  # written out so far

    def visit(self, node: ast.expr, depth: int) -> ast.expr:
        if depth > MAX_DEPTH:
            raise ConfigError(f"the formula is nested more than {MAX_DEPTH} deep; simplify it")
        depth += 1
        if isinstance(node, ast.Name) and node.id in self._indices:
            return self._indices[node.id]
        if name := self._name(node):
            if labels := self._shorthands.labels.get(name):
                raise ConfigError(
                    f"{ast.unparse(node)} has named values, so compare it with one, "
                    f"as in ({ast.unparse(node)} == {labels[0]!r})"
                )
            return self._shorthands.parts.get(name) or ast.Name(name, ast.Load())
        match node:
            case ast.Constant(value=int() | float() | complex() as x) if not isinstance(x, bool):
                if abs(x) > _LARGEST:
                    raise ConfigError("a number in the formula is too large")
                return node
            case ast.BoolOp():
                raise ConfigError(
                    'write "and" as (a < b)*(c < d), and "or" as (a < b) + (c < d) > 0'
                )
            case ast.Attribute(ast.Name(id="np" | "numpy" | "math" | "special"), name) | ast.Call(
                ast.Attribute(ast.Name(id="np" | "numpy" | "math" | "special"), name)
            ):
                raise ConfigError(f"functions go by their bare names; write just {name}")
            case ast.IfExp():
                raise ConfigError('write "a if condition else b" as where(condition, a, b)')
            case ast.BinOp(op=ast.BitXor()):
                raise ConfigError("write a power as ** instead of ^")
            case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS):
                return ast.BinOp(self.visit(left, depth), op, self.visit(right, depth))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return ast.UnaryOp(sign, self.visit(operand, depth))
            case ast.Compare(left, ops, rest) if all(isinstance(op, _COMPARISONS) for op in ops):
                first, *others = self._sides([left, *rest], ops, depth)
                return ast.Compare(first, ops, others)
            case ast.Call(ast.Name(id="sum"), arguments, keywords):
                return self._sum([*arguments, *keywords], depth)
            case ast.Call(ast.Name(id=name) as function, arguments, []):
                self._require_function(name, len(arguments))
                return ast.Call(function, [self.visit(each, depth) for each in arguments], [])
        raise ConfigError(
            "a formula holds only numbers, names, arithmetic, comparisons and "
            "functions by their bare names, such as exp(x)"
        )

    def _sum(self, arguments: list[ast.AST], depth: int) -> ast.expr:
        match arguments:
            case [
                ast.GeneratorExp(term, [ast.comprehension(ast.Name(id=index), over, [], 0)])
                | ast.ListComp(term, [ast.comprehension(ast.Name(id=index), over, [], 0)])
            ]:
                numbers = _summed_over(over)
            case _:
                raise ConfigError("write a sum as sum(TERM for n in range(60)), with one index")
        if any(index in x for x in (self._known, self._shorthands.parts, self._indices, CONSTANTS)):
            raise ConfigError(f"the index of a sum needs a name of its own, and {index} is taken")
        terms = []
        for number in numbers:
            self.terms += 1
            if self.terms > MOST_TERMS:
                raise ConfigError(f"the sums in a formula may have {MOST_TERMS} terms in all")
            # A negative constant would read back wrongly from the tree's text, as in -1**2.
            size = ast.Constant(abs(number))
            self._indices[index] = ast.UnaryOp(ast.USub(), size) if number < 0 else size
            terms.append(self.visit(term, depth))
        del self._indices[index]
        return total(terms)

    def _name(self, node: ast.expr) -> str | None:
        known, parts, lookups = self._known, self._shorthands.parts, self._shorthands.lookups
        match node:
            case ast.Call(ast.Name(id=function), [argument], []) if function in lookups:
                return lookups[function](argument)
            case ast.Name(id=name) if name in self._indices:
                return None
            case ast.Subscript(ast.Name(id=stem), ast.Name(id=index)) if index in self._indices:
                return self._member(stem, self._indices[index])
            case ast.Subscript(ast.Name(id=stem), sweep):
                return self._member(stem, sweep)
            case ast.Name(id=name) if name in parts and name not in known:
                if unknown := names_in(parts[name]) - set(known):
                    raise ConfigError(f"{name} depends on {min(unknown)}, which is not known here")
                return name
            case ast.Name(id=name):
                if name not in known and name not in CONSTANTS:
                    hint = suggest(name, [x for x in (*known, *parts) if not x.startswith("_")])
                    hint += " (the imaginary unit is 1j)" * (name in ("i", "j"))
                    raise ConfigError(f"unknown name {quote(name)}; {hint}")
                return name
        return None

    def _member(self, stem: str, sweep: ast.expr) -> str | None:
        """The value in one sweep of a parameter that has `per`: a[first], a['run 1'] or a[0.5]."""
        members = [name for name in self._known if name.startswith(f"{stem}[")]
        if not members:
            return None
        key = ast.unparse(sweep)
        if isinstance(sweep, ast.Constant) and isinstance(sweep.value, str):
            key = sweep.value
        elif f"{stem}[{key}]" not in members and (number := _number(sweep)) is not None:
            key = sweep_key(number)
        if (name := f"{stem}[{key}]") not in members:
            raise ConfigError(f"there is no sweep {quote(name)}; {suggest(name, members)}")
        return name

    def _sides(self, sides: list[ast.expr], ops: list[ast.cmpop], depth: int) -> list[ast.expr]:
        """A named value becomes its index."""
        names = [self._name(each) for each in sides]
        named = next((name for name in names if name in self._shorthands.labels), None)
        if named is None:
            return [self.visit(each, depth) for each in sides]
        labels, read = self._shorthands.labels[named], list[ast.expr]()
        for side, name in zip(sides, names, strict=True):
            if name and self._shorthands.labels.get(name) == labels:
                read.append(ast.Name(name, ast.Load()))
            elif isinstance(side, ast.Constant) and side.value in labels:
                read.append(ast.Constant(labels.index(side.value)))
            else:
                choices = ", ".join(map(repr, labels))
                raise ConfigError(
                    f"{named} is never {ast.unparse(side):.40}; it is one of {choices}"
                )
        if not all(isinstance(op, ast.Eq | ast.NotEq) for op in ops):
            raise ConfigError(f"{named} has named values, which have no order; use == or !=")
        return read

    def _require_function(self, name: str, arguments: int) -> None:
        if name in ALONG_A_TRACE and not self._shorthands.along_a_trace:
            raise ConfigError(f'{name} works along a whole trace; give the model trace = "SETTING"')
        if name not in ARITY:
            hint = suggest(
                habits.FUNCTIONS.get(name, name), [*ARITY, "sum", *self._shorthands.lookups]
            )
            raise ConfigError(f"unknown function {quote(name)}; {hint}")
        if arguments != ARITY[name]:
            raise ConfigError(f"{name} takes {ARITY[name]} argument(s), not {arguments}")


def _summed_over(node: ast.expr) -> Sequence[float]:
    """The values of a sum's index, of which there is at least one."""
    values: Sequence[float] = ()
    match node:
        case ast.List(items) | ast.Tuple(items):
            numbers = [number for number in map(_number, items) if number is not None]
            values = numbers if len(numbers) == len(items) else ()
        case ast.Call(ast.Name(id="range"), items, []):
            whole = [int(x) for x in map(_number, items) if x is not None and x == int(x)]
            with contextlib.suppress(TypeError, ValueError):
                values = range(*whole) if len(whole) == len(items) else ()
    if not values:
        raise ConfigError(
            "a sum runs over one or more numbers that are written out, such as range(60) or "
            f"[-1, 0, 1], and not over {quote(ast.unparse(node))}"
        )
    return values


def _number(node: ast.expr) -> float | None:
    """The value of a real number that is written out, with or without a sign."""
    match node:
        case ast.Constant(value=int() | float() as x) if not isinstance(x, bool):
            return x if abs(x) <= _LARGEST else None
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant() as operand):
            size = _number(operand)
            return -size if size and isinstance(sign, ast.USub) else size
    return None


def _require_modest(tree: ast.expr) -> None:
    """Parts that each use the last one twice grow without bound once they are written out."""
    level, nodes = [tree], 0
    for _ in range(MAX_DEPTH + 2):
        nodes += len(level)
        if nodes > _MOST_NODES:
            break
        level = [x for node in level for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
    if level:
        raise ConfigError(
            "with its parts and sums written out, the formula is too large; simplify it"
        )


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
    for name, value in ast.iter_fields(node):
        if isinstance(value, ast.expr):
            setattr(node, name, _regrouped(value, depth + 1))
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
