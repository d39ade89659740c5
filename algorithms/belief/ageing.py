"""How fast each estimated quantity goes out of date while nothing is measured."""

import math

import numpy as np

from nextshot.algorithms.messages import Estimate
from nextshot.algorithms.models.catalogue import units_of
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.standing import Quantity


class Ageing:
    def __init__(self, models: list[Model]) -> None:
        self._models = {each.name: (each, units_of(each.config)) for each in models}
        stream = models[0].stream
        self._goals = stream.stop.sd if stream.stop else {}
        self.targets = list(dict.fromkeys([*stream.target, *self._goals]))

    @np.errstate(all="ignore")
    def quantities(self, estimate: Estimate) -> dict[str, Quantity]:
        """The best model's, with the targets first."""
        belief = estimate.models[estimate.best_model]
        model, units = self._models[estimate.best_model]
        found, priors = belief.parameters | belief.derived, model.space.priors
        rates = {name: x.drift for name, x in priors.items() if isinstance(x.drift, int | float)}
        # The variance grows by the mean square of a rate that is not known.
        rates |= {name: math.hypot(rate.mean, rate.sd) for name, rate in belief.drift.items()}
        quantities = {}
        for name in dict.fromkeys([*(x for x in self.targets if x in found), *found]):
            slopes = {name: 1.0} if name in priors else self._slopes(model, name, estimate, rates)
            pushes = {x: slope * rates[x] for x, slope in slopes.items() if slope and rates.get(x)}
            times = [pull.time if (pull := priors[x].revert) else math.inf for x in pushes]
            quantities[name] = Quantity(
                mean=found[name].mean,
                sd=found[name].sd,
                unit=units.get(name, ""),
                goal=self._goals.get(name),
                drift=math.hypot(*pushes.values()) or None,
                revert=max(times) if times and max(times) < math.inf else None,
            )
        return quantities

    def _slopes(
        self, model: Model, derived: str, estimate: Estimate, rates: dict[str, float]
    ) -> dict[str, float]:
        """In each drifting parameter, over one sd either way."""
        known, slopes = estimate.models[model.name].parameters, {}
        if derived not in model.derived:
            return {}
        scope = model.space.fixed | {name: np.float64(x.mean) for name, x in known.items()}
        for name in rates.keys() & model.derived[derived].names:
            mean, sd = known[name].mean, known[name].sd
            ends = model.derived[derived](scope | {name: np.array([mean - sd, mean + sd])})
            slopes[name] = float(np.nan_to_num(np.ptp(ends) / (2 * sd), nan=0, posinf=0))
        return slopes
