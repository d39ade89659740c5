"""`engine = "population"`: (marginalized) population Monte Carlo, from first reading to last.

A reading reweights the particles. When too few still count, annealing carries them to the new
posterior, and PMC iterations over the whole window then set the weights and the evidence. The
linear parameters are integrated out in those, until the window first fills.
"""

from nextshot.algorithms.engines.search import Search
from nextshot.algorithms.samplers.smc import Cloud

_SETTLE = 3  # a random stream that `Search` does not use


class PopulationEngine(Search):
    def _refreshed(self, cloud: Cloud) -> Cloud:
        if self.memory.drift:  # paths have too many coordinates for importance sampling
            return cloud
        return self.evened(self.solver.settle([cloud], self.setup.rng(self.tick, _SETTLE)))
