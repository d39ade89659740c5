"""How well the readings so far have tested each term that the formula may lack."""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.audit.bins import Linearised, Viewpoint
from nextshot.algorithms.audit.scores import Scores
from nextshot.algorithms.audit.terms import Columns
from nextshot.algorithms.checks.history import History
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.snapshots.state import record


@record
class Survey(NamedTuple):
    model: int
    until: int  # the regime's count of rows
    rows: int  # that it covers
    gram: Array  # of the columns
    suspicion: float = 0.0  # the largest log Bayes factor of a term
    leverage: float = 0.0  # the largest that a term has on any unknown

    @classmethod
    def of(cls, view: Viewpoint, history: History, until: int) -> "Survey":
        survey = cls(view.model, until, len(history), Linearised(view, history).gram())
        if not np.isfinite(survey.gram).all():
            return survey._replace(gram=np.zeros(survey.gram.shape))
        scores = survey.scores(view.columns, view.dispersion)[0]
        suspicion = float(np.nan_to_num(scores.log_factors).max())
        return survey._replace(suspicion=suspicion, leverage=float(leverages(view, scores).max()))

    def plus(self, view: Viewpoint, history: History, until: int) -> "Survey":
        """With the rows since, as far as the history has them. Only their settings count."""
        if until <= self.until:
            return self
        later = history.part(history.start_of(max(len(history) - until + self.until, 0)))
        gram = np.nan_to_num(Linearised(view, later).gram())
        gram[-1] = gram[:, -1] = 0.0
        return self._replace(until=until, rows=self.rows + len(later), gram=self.gram + gram)

    def scores(self, columns: Columns, dispersion: float) -> tuple[Scores, Array]:
        """And the matrix that gives their columns, the slopes and the terms, from the raw ones."""
        wanted = [*range(columns.dimension), *range(columns.loadings, columns.width + 1)]
        matrix = columns.centring(self.gram)[:, wanted]
        gram = matrix.T @ self.gram @ matrix
        return Scores.of(gram, columns.dimension, self.rows, dispersion), matrix[:, :-1]


def leverages(view: Viewpoint, scores: Scores) -> Array:
    """(unknowns, terms): the variance that a term could add to an unknown, over what that has."""
    added = np.square(scores.mimicry) * scores.variances
    # An unknown that depends on a setting is in doubt itself, though nothing mimics that.
    for order, term in enumerate(view.columns.terms):
        if term.kind == "dependence" and term.beside is not None:
            added[term.beside, order] += scores.covariance[term.beside, term.beside]
    return np.asarray(np.nan_to_num(added / np.square(view.factor).sum(axis=1)[:, None]))
