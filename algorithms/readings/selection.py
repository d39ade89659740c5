"""A stream's `keep`: the conditions that a reading must meet to be taken in."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import syntax
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import MeasurementError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.validation import quote


class Selection:
    """It needs `fields` beside settings and values, and compares them with their `labels`."""

    def __init__(self, config: StreamConfig, parts: Sequence[str]) -> None:
        usual, self.labels = [*config.settings, *parts], dict[str, list[str]]()
        others = [name for name in ("time", *config.columns) if name not in (*usual, "value")]
        self.conditions: list[Formula] = []
        for index, text in enumerate(config.keep):
            with under_key(f"keep.{index}"):
                self._find_labels(syntax.parse(text), others)
        shorthands = syntax.Shorthands(labels=config.labels | self.labels)
        for index, text in enumerate(config.keep):
            with under_key(f"keep.{index}"):
                self.conditions.append(
                    Formula(text, usual + others, shorthands).condition("f > 5e9")
                )
        self.fields = [name for name in others if any(name in x.names for x in self.conditions)]

    def __bool__(self) -> bool:
        return bool(self.conditions)

    def keeps(
        self, known: Mapping[str, Any], measurement: Measurement, points: int
    ) -> NDArray[Any]:
        """For each point. `known` has the settings and the values."""
        scope = {name: np.asarray(each, np.float64) for name, each in known.items()}
        own = {"time": measurement.time, **(measurement.model_extra or {})}
        scope |= {name: self._numbers(name, own.get(name), points) for name in self.fields}
        with np.errstate(all="ignore"):
            holds = [(each(scope) > 0) & np.ones(points, bool) for each in self.conditions]
        return np.asarray(np.all(holds, axis=0))

    def _numbers(self, name: str, given: Any, points: int) -> NDArray[np.float64]:
        items, labels = given if isinstance(given, list) else [given], self.labels.get(name)
        kind = str if labels else int | float
        if len(items) not in (1, points) or not all(isinstance(each, kind) for each in items):
            wanted = "text" if labels else "a number"
            raise MeasurementError(f"{name}: keep needs this as {wanted}, not {quote(given)}")
        if labels:
            items = [labels.index(each) if each in labels else -1 for each in items]
        return np.array([min(max(each, -1e300), 1e300) for each in items], np.float64)

    def _find_labels(self, tree: ast.expr, names: Sequence[str]) -> None:
        for node in ast.walk(tree):
            match node:
                case ast.Compare(ast.Name(name), _, [ast.Constant(str(text))]) | ast.Compare(
                    ast.Constant(str(text)), _, [ast.Name(name)]
                ) if name in names and text not in self.labels.get(name, ()):
                    self.labels.setdefault(name, []).append(text)
