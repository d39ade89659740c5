"""The piecewise-constant envelope over the likelihood, and the proposal that it makes (section 4).

Support points cut the prior's range into intervals, each with a lower bound gamma on the potential
(equation 12). The proposal is the prior times exp(-gamma): a mixture of truncated priors, with
the weights of equation 14. More support points can only lower it towards the posterior.
"""

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.ars.bounds import lower_bounds, unseen
from nextshot.algorithms.ars.intervals import Floats
from nextshot.algorithms.ars.partition import cuts, find_partition, simple_estimates
from nextshot.algorithms.ars.potential import Potential
from nextshot.algorithms.ars.priors import Prior, log_sum
from nextshot.algorithms.errors import InputError

MAX_SUPPORT = 4096
# For `tighten`, in nats: how light an interval may be and still matter, how far the potential may
# be above its bound, and how much of one reading's potential may hide between support points.
_DEPTH, _GAP, _UNSEEN = 30.0, 6.0, 0.02


class Envelope:
    """Interval k runs from `edges[k]` to `edges[k + 1]`, and the potential is above `bounds[k]`.

    It starts as in section 4.2, from the partition and the least and greatest simple estimate in
    each piece. A caller who knows where the prior's mass is can give `support` points instead,
    and so spare the search of the rest.
    """

    def __init__(
        self,
        prior: Prior,
        potential: Potential,
        *,
        support: Floats | None = None,
        max_support: int = MAX_SUPPORT,
    ) -> None:
        if max_support < 2:
            raise InputError("max_support must be at least 2")
        self.prior, self.potential, self.max_support = prior, potential, max_support
        self.edges = np.array([prior.low, prior.high], dtype=np.float64)
        self._partition = None
        if support is None:
            pieces = max(min(max_support // 4, 256), 1)
            self._partition = find_partition(potential, prior.low, prior.high, pieces)
            estimates = simple_estimates(potential, self._partition)
            self.edges = self._partition.edges
            support = np.append(np.fmin.reduce(estimates, 1), np.fmax.reduce(estimates, 1))
        self.edges = np.union1d(self.edges, self._admit(support))
        self.bounds, self._log_masses = self._measure(self.edges[:-1], self.edges[1:])

    @property
    def log_weights(self) -> Floats:
        """Equation 14. Their sum is an upper bound on the integral of prior * exp(-potential)."""
        return self._log_masses - self.bounds

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Floats, NDArray[np.intp]]:
        """Independent candidates, and the interval of each (section 4.3)."""
        log_weights = self.log_weights
        totals = np.cumsum(np.exp(log_weights - log_weights.max()))
        interval = np.searchsorted(totals, rng.random(count) * totals[-1], side="right")
        return self.prior.draw(self.edges[interval], self.edges[interval + 1], rng), interval

    def refine(self, points: Floats) -> bool:
        """Add support points, the first ones first while there is room. False if none was new."""
        points = self._admit(points)
        if not points.size:
            return False
        edges = np.union1d(self.edges, points)
        parent = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        changed = np.bincount(parent)[parent] > 1
        self.edges, self.bounds = edges, self.bounds[parent]
        self._log_masses = self._log_masses[parent]
        bounds, self._log_masses[changed] = self._measure(edges[:-1][changed], edges[1:][changed])
        self.bounds[changed] = np.maximum(self.bounds[changed], bounds)
        return True

    def tighten(self) -> bool:
        """Cut every interval that matters until its ends and middle show what the likelihood does.

        Exact draws do not need this, but a table of the posterior does, as no mode or narrow line
        can then lie unseen between support points. False if there are too few of those.
        """
        shown = np.empty(0)  # the left ends of the intervals that are done
        while True:
            weights, ends = self.log_weights, self.potential(self.edges)
            found = log_sum(self._log_masses - np.maximum(ends[:-1], ends[1:]))
            # Until some mass is found, work on the heaviest intervals only.
            depths = max(found, weights.max() - _DEPTH) - weights
            todo = np.flatnonzero((depths < _DEPTH) & ~np.isin(self.edges[:-1], shown))
            low, high = self.edges[todo], self.edges[todo + 1]
            worst = np.max([ends[todo], ends[todo + 1], self.potential(low / 2 + high / 2)], axis=0)
            loose = worst - self.bounds[todo] > _GAP
            loose |= unseen(self.potential, low, high) > _UNSEEN * np.maximum(depths[todo] - 5, 1)
            if not loose.any():
                return True
            shown = np.append(shown, low[~loose])
            if not self.refine(cuts(low[loose], high[loose], 8 if loose.sum() < 32 else 3)):
                out_of_floats = len(self.edges) - 2 < self.max_support
                return bool(out_of_floats or log_sum(-depths[todo][loose]) < -_DEPTH / 3)

    def _admit(self, points: Floats) -> Floats:
        points = points[(self.edges[0] < points) & (points < self.edges[-1])]
        points = points[self.edges[np.searchsorted(self.edges, points)] != points]
        return np.asarray(points[: self.max_support + 2 - len(self.edges)])

    def _measure(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        bounds = lower_bounds(self.potential, low, high, self._partition)
        with np.errstate(divide="ignore"):
            return bounds, self.prior.log_mass(low, high)
