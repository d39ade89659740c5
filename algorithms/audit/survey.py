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

    @classmethod
    def of(cls, view: Viewpoint, history: History, until: int) -> "Survey":
        survey = cls(view.model, until, len(history), Linearised(view, history).gram())
        if not np.isfinite(survey.gram).all():
            return survey._replace(gram=np.zeros(survey.gram.shape))
        factors = survey.scores(view.columns, view.dispersion)[0].log_factors
        return survey._replace(suspicion=float(np.nan_to_num(factors).max()))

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
