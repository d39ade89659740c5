"""Which flaws are worth weighing beside an account's own."""

import numpy as np

from nextshot.algorithms.audit import steps
from nextshot.algorithms.audit.accounts import Account, together
from nextshot.algorithms.audit.flaws import Flaw, Jumps, MissingTerm, Scene, SlowNoise, Walk
from nextshot.algorithms.audit.problem import Problem
from nextshot.algorithms.audit.scores import Scores
from nextshot.algorithms.audit.terms import Columns

_MOST_TERMS = 3  # that are weighed in full, after their score tests


class Candidates:
    """`jumpy` are the coordinates that are known to have jumped, after the first `old_bins`."""

    def __init__(
        self, scene: Scene, problem: Problem, columns: Columns, jumpy: list[int], old_bins: int
    ) -> None:
        self._scene, self._problem, self._columns = scene, problem, columns
        self._jumpy, self._old_bins = jumpy, old_bins

    def all(self, account: Account) -> list[Flaw]:
        return self.other_than_terms(account) + self._terms(account)

    def other_than_terms(self, account: Account) -> list[Flaw]:
        scene = self._scene
        flaws: list[Flaw] = [SlowNoise(scene, 0), *(Walk(scene, each) for each in scene.movable)]
        return flaws + [flaw for index in self._jumpy for flaw in self._jumps(account, index)]

    def kin(self, account: Account, flaw: Flaw) -> list[Flaw]:
        """Of one that shows promise. What looks like a walk may be jumps."""
        taken = ("jumps", flaw.index) in {each.flaw.key for each in account.choices}
        tried = taken or flaw.index in self._jumpy or not isinstance(flaw, Walk)
        return [*flaw.variants(), *([] if tried else self._jumps(account, flaw.index))]

    def _jumps(self, account: Account, index: int) -> list[Flaw]:
        added = together(account.choices)
        found = steps.find(self._problem, added, index, self._old_bins, min(account.scale, 1.0))
        return [Jumps(self._scene, index, found)] if found else []

    def _terms(self, account: Account) -> list[Flaw]:
        columns, problem = self._columns, self._problem
        if not columns.terms:
            return []
        added = problem.declared.plus(together(account.choices))
        taken, terms = (
            [*range(columns.dimension), *added.terms],
            range(columns.loadings, columns.width),
        )
        gram = problem.reduced(added, [*taken, *terms, -1])[0][0]
        scores = Scores.of(gram, len(taken), problem.bins.kept, account.scale)
        units = scores.units / account.scale**0.5
        return [
            MissingTerm(self._scene, terms[best], float(units[best]), len(terms))
            for best in np.argsort(-scores.log_factors)[:_MOST_TERMS]
            if scores.log_factors[best] > 0
        ]
