"""What a stream's config says that a design may be: its limits, and the settings it cannot pick."""

import ast
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design.cost import Cost
from nextshot.algorithms.design.knobs import Knobs
from nextshot.algorithms.design.previous import remembering
from nextshot.algorithms.errors import under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.model import Model


class Limit(NamedTuple):
    condition: Formula
    # Each of its comparisons, with the difference of the two sides. They guide the search for a
    # design that is allowed, where few are.
    gaps: list[tuple[Formula, Formula]]


class Rules:
    def __init__(self, config: StreamConfig, models: Sequence[Model], keep: list[Formula]) -> None:
        self.knobs, probe = Knobs(config.settings), models[0].probe_settings
        self.cost = None if config.cost is None else Cost(config.cost, config, probe)
        traces = {model.config.trace for model in models}
        self.given = [name for name, x in config.settings.items() if x.given or name in traces]
        followers = {name: x.follow for name, x in config.settings.items() if x.follow}
        self.free = [name for name in config.settings if name not in (*self.given, *followers)]

        each_model = [{*model.config.parameters, *model.derived} for model in models]
        quantities = sorted(set.intersection(*each_model) - set(config.settings))
        self.followers, shorthands = dict[str, Formula](), remembering(config)
        for name, text in followers.items():
            with under_key(f"settings.{name}.follow"):
                known = [*self.free, *self.given, *self.followers, *quantities]
                self.followers[name] = Formula(text, known, shorthands).real()
        conditions = []
        for index, text in enumerate(config.allowed):
            with under_key(f"allowed.{index}"):
                condition = Formula(text, [*config.settings, *quantities], shorthands)
                conditions.append(condition.condition("B*current <= 4"))
        # A design that would be left out changes nothing, and so would be offered for ever.
        conditions += [each for each in keep if each.names <= {*self.free, *followers}]
        self.limits = [Limit(each, list(_gaps(each.tree))) for each in conditions]
        used = set[str]().union(*(each.names for each in (*conditions, *self.followers.values())))
        self.quantities = [name for name in quantities if name in used]
        travels = self.cost and self.cost.travelling
        self.are_plain = not (self.given or self.followers or self.limits or travels)


def _gaps(tree: ast.expr) -> Iterator[tuple[Formula, Formula]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for op, (left, right) in zip(
                node.ops, pairwise([node.left, *node.comparators]), strict=True
            ):
                yield (
                    Formula.of(ast.Compare(left, [op], [right])),
                    Formula.of(ast.BinOp(left, ast.Sub(), right)),
                )
