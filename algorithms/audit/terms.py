"""The terms that a formula may lack, each as the change that a little of it would make.

They are an offset inside any function, a background, a gain, and any unknown or the background
changing with any setting. With the formula's own slopes, they are the columns of the audit.
"""

import ast
from typing import Literal, NamedTuple

import numpy as np

from nextshot.algorithms.functions import SHAPING
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings


class Term(NamedTuple):
    kind: Literal["argument", "background", "gain", "tilt", "dependence"]
    subject: str  # the argument's text, a channel or an unknown
    detail: str = ""  # the function, or the setting
    beside: int | None = None  # the column that it makes depend on the setting


class Columns:
    """In order: the slopes in z, 1 on each channel, and the terms. The first two are `loadings`."""

    def __init__(self, model: Model) -> None:
        self.model, self.dimension = model, model.space.dimension
        self.loadings = self.dimension + len(model.channels)
        self._ranges = {
            name: each.bounds
            for name, each in model.stream.settings.items()
            if each.bounds[0] < each.bounds[1] and not each.labels
        }
        self.terms = self._terms() if self._ranges else []
        self.width = self.loadings + len(self.terms)

    def span(self, setting: str) -> float:
        """A term that depends on a setting is its change over this much of it."""
        low, high = self._ranges[setting]
        return high - low

    def at(self, points: Array, readings: Readings) -> tuple[Array, Array]:
        """The formula's value for flat readings, and a column for each of them, plus a spare row.

        `points` is (coordinates, 1), or has a point for each row.
        """
        model, columns = self.model, np.zeros((self.width + 1, len(readings)))
        (mean,), (columns[: self.dimension],) = model.jacobian(points[:, None], readings)
        on = np.arange(len(model.channels))[:, None] == readings.channel
        columns[self.dimension : self.loadings] = on
        settings = dict(zip(model.setting_names, readings.settings, strict=True))
        parts = []
        if self.terms and self.terms[0].kind == "argument":
            scope = model.space.values(points) | settings
            parts = [each.by_arguments(scope) for each in model.derivatives]
        places = {
            name: (settings[name] - low) / (high - low) - 0.5
            for name, (low, high) in self._ranges.items()
        }
        for column, term in zip(columns[self.loadings :], self.terms, strict=False):
            if term.beside is not None:
                column[:] = columns[term.beside] * places[term.detail]
            elif term.kind == "argument":
                for here, slopes in zip(on, parts, strict=True):
                    np.copyto(column, slopes.get((term.detail, term.subject), 0.0), where=here)
            else:
                here = on[model.channels.index(term.subject)]
                column[here] = 1.0 if term.kind == "background" else mean[here]
                if term.kind == "gain":
                    column -= here * model.typical_prediction
        if not np.isfinite(columns.sum()):
            np.nan_to_num(columns, False, 0.0, 0.0, 0.0)
        return mean, columns

    def centring(self, gram: Array) -> Array:
        """Takes from each dependence its value at the settings where that was best measured."""
        matrix = np.eye(len(gram))
        for index, term in enumerate(self.terms, self.loadings):
            if term.beside is not None and gram[term.beside, term.beside]:
                matrix[term.beside, index] = -gram[term.beside, index] / gram[(term.beside,) * 2]
        return matrix

    def _terms(self) -> list[Term]:
        model = self.model
        calls = {
            (ast.unparse(node.func), ast.unparse(node.args[0])): None
            for formula in model.formulas.values()
            for node in ast.walk(formula.tree)
            if isinstance(node, ast.Call) and len(node.args) == 1
            if ast.unparse(node.func) in SHAPING
        }
        terms = [Term("argument", argument, function) for function, argument in calls]
        for channel in model.channels:
            background = self.loadings + len(terms)
            terms += [Term("background", channel), Term("gain", channel)]
            terms += [Term("tilt", channel, setting, background) for setting in self._ranges]
        for index, name in enumerate(model.space.names):
            if index in model.formula_coordinates:
                terms += [Term("dependence", name, setting, index) for setting in self._ranges]
        return terms
