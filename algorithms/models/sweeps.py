"""Global fits: a parameter with `per` has a value of its own for each value of a setting.

The config holds one parameter for each *sweep*, such as a[first] and a[second], so engines and
reports see nothing but ordinary unknowns. In a formula, the bare name stands for

    a[first]*(sweep == 'first') + a[second]*(sweep == 'second'),

which keeps a linear parameter linear. A constraint or a derived quantity has no settings, so it is
written out once for each sweep.
"""

import ast
import copy
import math
from collections.abc import Iterator

import numpy as np

from nextshot.algorithms import syntax
from nextshot.algorithms.config import ModelConfig, StreamConfig, member_name, stem_of
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.numerics.arrays import Values


class Sweeps:
    """Of one model. `setting_of` maps the bare name of each such parameter to its setting."""

    def __init__(self, model: ModelConfig, stream: StreamConfig) -> None:
        self._settings = stream.settings
        self.setting_of = {stem_of(name): x.per for name, x in model.parameters.items() if x.per}
        self.parts = {name: self._selection(name, by) for name, by in self.setting_of.items()}
        self._selectors = {name: Formula.of(tree) for name, tree in self.parts.items()}

    def selected(self, values: Values) -> Values:
        """With the value under each bare name, as a Python function gets it."""
        return values | {name: select(values) for name, select in self._selectors.items()}

    def written_out(self, name: str, formula: Formula) -> Iterator[tuple[str, Formula]]:
        """A formula of bare names, as a name and a formula for each sweep; any other, as it is."""
        bare = formula.names & self.setting_of.keys()
        settings = sorted({self.setting_of[each] for each in bare})
        if len(settings) > 1:
            raise ConfigError(
                f"it mixes parameters per {' and per '.join(settings)}; say which value of one of "
                "them is meant, in square brackets"
            )
        if not settings:
            yield name, formula
            return
        for key in self._settings[settings[0]].keys:
            renaming = _Renaming({each: member_name(each, key) for each in bare})
            yield member_name(name, key), Formula.of(renaming.visit(copy.deepcopy(formula.tree)))

    def _selection(self, name: str, setting: str) -> ast.expr:
        """Each sweep takes the values nearest to its own, so that rounding loses no reading."""
        sweeps = sorted(
            zip(self._settings[setting].numbers, self._settings[setting].keys, strict=True)
        )
        numbers = np.array([number for number, _ in sweeps])
        edges = [-math.inf, *((numbers[1:] + numbers[:-1]) / 2).tolist(), math.inf]
        terms: list[ast.expr] = []
        for (_, key), low, high in zip(sweeps, edges, edges[1:], strict=False):
            sides: list[ast.expr] = [ast.Name(setting, ast.Load()), ast.Constant(high)]
            is_its_sweep = ast.Compare(ast.Constant(low), [ast.LtE(), ast.Lt()], sides)
            member = ast.Name(member_name(name, key), ast.Load())
            terms.append(ast.BinOp(member, ast.Mult(), is_its_sweep))
        return syntax.total(terms)


class _Renaming(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self._names = names

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self._names.get(node.id, node.id), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.Call:
        """A parameter may share its name with a function, which stays as it is."""
        return ast.Call(node.func, [self.visit(each) for each in node.args], [])
