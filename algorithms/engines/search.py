"""Finds the modes of a window's posterior, by climbing from many starts.

An expedition climbs on a few rows, drops the repeats and the laggards, doubles the rows and climbs
again. In order, a sweep resolves a frequency from coarse to fine; shuffled, it meets a peak early.
Starts are draws from the prior, and mutants of the best summits so far, which mend a fit that has
all but one of its lines right.
"""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.terrain import Terrain
from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.climbing import Summits, climb

_SCREENED = 16  # draws that are looked at, for each one that is climbed from
# The nats left at which a climb has arrived, and the steps before one may be given up.
_ROUGHLY, _CLOSELY = (0.5, 3), (0.05, 0)


class Search:
    def __init__(self, window: Window, rng: np.random.Generator) -> None:
        self._window, self._model, self._rng = window, window.model, rng
        self._periodic, dimension = window.space.periodic, window.space.dimension
        self._starts = max(tuning.STARTS_PER_UNKNOWN * dimension, 12)
        fewest = max(64, window.model.rows_at_once)
        self._first_rows = max(tuning.FIRST_ROWS_PER_UNKNOWN * dimension, fewest)
        self._shuffled, table = bool(rng.integers(2)), window.rows.table
        self._tame = table[self._model.could_explain(Readings(table, flat=True))]
        self._true = Terrain(window, table, rough=False)

    def nearby(self, seeds: Array) -> Summits:
        """The summits above `seeds`, (n, d)."""
        rough = Terrain(self._window, self._tame, rough=True) if len(self._tame) else self._true
        ends = self._climb(rough, seeds).points
        return self._climb(self._true, ends if len(ends) else seeds)

    def explore(self, known: Array) -> Summits:
        """One expedition. The summits that it ends on are joined by those above `known`."""
        self._shuffled = not self._shuffled
        known = known[: self._starts // 2]
        return self._climb(self._true, np.vstack([known, self._expedition(known)]))

    def _expedition(self, known: Array) -> Array:
        table = self._rng.permutation(self._tame) if self._shuffled else self._tame
        if not len(table):
            return known[:0]
        # A constraint such as f1 < f2 would stop one line from passing another on the way.
        waived = self._model.components.orderings
        rows, starts = self._first_rows, self._starts
        points = self._draws(starts // 2, table[:rows])
        while True:
            rows = rows if 1.5 * rows < len(table) else len(table)
            mutants = self._mutants(known, starts // 2)
            terrain = Terrain(self._window, table[:rows], rough=True, waived=waived)
            summits = self._climb(terrain, np.vstack([known[:2], points, mutants]))
            points = self._model.components.in_order(summits.points[: starts // 2].T).T
            if rows == len(table) or not len(points):
                return points
            known = np.vstack([points[:2], known[:1]])
            rows, starts = 2 * rows, max(int(0.7 * starts), 8)

    def _climb(self, terrain: Terrain, starts: Array) -> Summits:
        steps = tuning.CLIMBING_STEPS + starts.shape[1]
        enough, grace = _CLOSELY if terrain is self._true else _ROUGHLY
        behind = max(tuning.HOPELESS, self._window.faintest * (terrain is self._true))
        return climb(terrain, starts, steps, enough, behind, grace).distinct(self._periodic, behind)

    def _draws(self, count: int, table: Array) -> Array:
        """From the prior: half as they come, and half the best of many."""
        draws = self._window.draw(_SCREENED * count, self._rng)
        fits = self._window.log_likelihood(draws, Readings(table), power=0.01)
        fits[: count // 2] = np.inf
        return draws[:, np.argsort(-fits)[:count]].T

    def _mutants(self, parents: Array, count: int) -> Array:
        rng, components = self._rng, self._model.components
        points = parents[np.minimum(rng.geometric(0.5, count), len(parents)) - 1].T
        fresh = self._window.draw(count, rng)
        redrawn = rng.random(points.shape) < 1 / len(points)
        redrawn[rng.integers(len(points), size=count), np.arange(count)] = True
        mutants = np.where(redrawn, fresh, points)
        if len(components):  # one is born anew, or is set beside another to split it
            donors = np.where(
                np.arange(count) % 3, fresh, points + 0.02 * rng.normal(size=points.shape)
            )
            replaced = components.replaced(points, donors, rng)
            mutants = np.where(np.arange(count) % 4, replaced, mutants)
        return mutants.T
