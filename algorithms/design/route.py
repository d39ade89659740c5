"""Where to go next, when changing a setting has a cost.

One measurement seldom repays a long way, so a design that looks only that far never leaves. One
that ignores the way goes back and forth. Here a place is worth the most that any stay there gives
for each unit of cost, the way included. Staying on gives less and less, and the instrument leaves
when that falls below the best rate elsewhere (Charnov's marginal value theorem). On the way, it
stops wherever a measurement repays the delay at that rate.
"""

from collections.abc import Callable

import numpy as np

from nextshot.algorithms.design.choices import Choices, picked
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.numerics.arrays import Array

Stay = Callable[[int], Score]  # the worth of so many measurements at one place

_STAYS = (1, 4, 16, 64)
_WAYPOINTS = 24


def rate(stay: Stay, choices: Choices, weight: float) -> Score:
    def best(settings: Columns, size: int) -> Array:
        rates = [stay(n)(settings, size) / choices.cost(settings, weight, n) for n in _STAYS]
        return np.asarray(np.fmax.reduce(rates))

    return best


def first_stop(
    destination: dict[str, float], stay: Stay, choices: Choices, weight: float, turn: int
) -> dict[str, float]:
    start, end = choices.shares_of(choices.previous), choices.shares_of(destination)
    moves = np.isin(list(choices.knobs.by_name), choices.travelling)[:, None]
    along = np.arange(1, _WAYPOINTS + 1) / (_WAYPOINTS + 1)
    _, stops = choices.within_limits(np.where(moves, start + (end - start) * along, end), turn)
    goal = {name: np.array([[each]]) for name, each in destination.items()}
    ways = choices.cost(stops, weight) + np.zeros(_WAYPOINTS)
    delays = ways + choices.cost_from(stops, destination, weight) - choices.cost(goal, weight)
    repays = stay(1)(stops, _WAYPOINTS) > delays * rate(stay, choices, weight)(goal, 1)
    repays &= ways < choices.cost(goal, weight)
    return picked(stops, np.where(repays, ways, np.inf).argmin()) if repays.any() else destination
