"""When the experiment is done, by the stream's `stop` rule."""

from collections.abc import Callable

from nextshot.algorithms.config import StopConfig
from nextshot.algorithms.messages import Estimate

_UNSAFE = {"ambiguous", "lock_lost", "moving", "poor_fit", "unsolved"}


def reason_to_stop(
    stop: StopConfig, count: int, spent: float, estimate: Callable[[], Estimate]
) -> str | None:
    """A budget always ends the run. A goal does so only while nothing casts doubt on the answer."""
    if stop.measurements and count >= stop.measurements:
        return f"the budget of {stop.measurements} measurements is spent"
    if stop.cost and spent >= stop.cost:
        return f"the budget of {stop.cost:g} in cost is spent"
    if not (count and (stop.sd or stop.probability)):
        return None
    now = estimate()
    best = now.models[now.best_model]
    if any(warning.code in _UNSAFE for warning in now.health.warnings):
        return None
    caveats = "".join(f", but: {each.message}" for each in now.health.warnings)
    if stop.probability and best.probability >= stop.probability:
        return f"the model {now.best_model} has a probability above {stop.probability:g}{caveats}"
    found = best.parameters | best.derived
    if stop.sd and all(name in found and found[name].sd <= sd for name, sd in stop.sd.items()):
        return f"the sd of {', '.join(stop.sd)} is down to its target{caveats}"
    return None
