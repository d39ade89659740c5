"""Finds the parameters in which formulas are linear, and takes the formulas apart along them.

Marginalized population Monte Carlo needs a model written as y = h(x_n) + A(x_n) x_l + w (Bugallo,
Hong and Djurić, "Marginalized population Monte Carlo", equation 1). Users write one formula, so the
form is read off its tree. A node is a sum of terms, each a linear parameter times a factor that is
free of them. Sums add terms; a product, a quotient or `where` passes over them if its other operand
is free. Anything else must be free itself. The test is structural: `a*a/a` does not count.

Splitting the tree, where evaluating the formula at unit vectors and subtracting would also do,
keeps a column exact when h is many orders of magnitude larger.
"""

import ast
from collections.abc import Collection, Iterable, Sequence
from functools import cache

from nextshot.algorithms.formula import Formula
from nextshot.algorithms.syntax import names_in

# The factor of each linear parameter; under None, the part that has none.
_Terms = dict[str | None, ast.expr]
_ZERO, _ONE = ast.Constant(0), ast.Constant(1)


class _NotLinearError(ValueError):
    pass


def linear_parameters(formulas: Iterable[Formula], candidates: Iterable[str]) -> list[str]:
    """A largest set of `candidates` in which all `formulas` are jointly linear.

    It keeps their order, and the earlier one wins a tie: `a*b*x` gives `a`. A candidate that no
    formula uses is left out.
    """
    formulas = list(formulas)

    @cache
    def jointly(*names: str) -> bool:
        try:
            for formula in formulas:
                _terms(formula.tree, names)
        except _NotLinearError:
            return False
        return True

    # A set is linear if each of its pairs is, so this seeks the largest clique of a small graph.
    @cache
    def largest(names: tuple[str, ...]) -> tuple[str, ...]:
        if not names:
            return ()
        first, rest = names[0], names[1:]
        friends = tuple(name for name in rest if jointly(first, name))
        taken = (first, *largest(friends))
        if len(rest) - len(friends) <= 1:  # leaving it out would make room for one other at most
            return taken
        return max(taken, largest(rest), key=len)

    used = {name for formula in formulas for name in formula.names}
    return list(largest(tuple(name for name in candidates if name in used and jointly(name))))


def split(formula: Formula, linear: Sequence[str]) -> tuple[Formula, list[Formula]]:
    """The offset h and the columns of A, one for each of `linear`; an absent part is `0`."""
    terms = _terms(formula.tree, linear)

    def part(name: str | None) -> Formula:
        return Formula.of(terms.get(name, _ZERO))

    return part(None), [part(name) for name in linear]


def _terms(node: ast.expr, linear: Collection[str]) -> _Terms:
    def free(part: ast.expr) -> bool:
        return names_in(part).isdisjoint(linear)

    if free(node):
        return {None: node}
    match node:
        case ast.Name(id=name):
            return {name: _ONE}
        case ast.UnaryOp(op, operand):
            return {key: ast.UnaryOp(op, term) for key, term in _terms(operand, linear).items()}
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            terms = _terms(left, linear)
            for key, term in _terms(right, linear).items():
                if key in terms:
                    terms[key] = ast.BinOp(terms[key], op, term)
                else:
                    terms[key] = term if isinstance(op, ast.Add) else ast.UnaryOp(ast.USub(), term)
            return terms
        case ast.BinOp(left, ast.Mult(), right) if free(left):
            return {key: _times(left, term) for key, term in _terms(right, linear).items()}
        case ast.BinOp(left, ast.Mult(), right) if free(right):
            return {key: _times(term, right) for key, term in _terms(left, linear).items()}
        case ast.BinOp(left, ast.Div() as op, right) if free(right):
            return {key: ast.BinOp(term, op, right) for key, term in _terms(left, linear).items()}
        case ast.Call(ast.Name(id="real" | "imag" | "conj") as part, [whole]):
            return {key: ast.Call(part, [term], []) for key, term in _terms(whole, linear).items()}
        case ast.Call(ast.Name(id="where") as where, [condition, first, second]) if free(condition):
            yes, no = _terms(first, linear), _terms(second, linear)
            return {
                key: ast.Call(where, [condition, yes.get(key, _ZERO), no.get(key, _ZERO)], [])
                for key in yes | no
            }
    raise _NotLinearError(f"{ast.unparse(node)} is not linear in {', '.join(linear)}")


def _times(left: ast.expr, right: ast.expr) -> ast.expr:
    if left is _ONE or right is _ONE:
        return right if left is _ONE else left
    return ast.BinOp(left, ast.Mult(), right)
