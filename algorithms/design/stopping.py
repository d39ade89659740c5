"""When the experiment is done, by the stream's `stop` rule."""

from collections.abc import Callable

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.belief.summary import Quantities
from nextshot.algorithms.config import StopConfig
from nextshot.algorithms.messages import Allowance, Estimate, Health
from nextshot.algorithms.numerics.arrays import mean_and_sd

UNSAFE = {
    "ambiguous",
    "lock_lost",
    "moving",
    "no_signal",
    "poor_fit",
    "unsolved",
    "wrong_interval",
}
# The probability of each flaw from which more readings must settle it. Some drift is always likely.
_DOUBTS = {"correlated_noise": 0.5, "drift": 0.75, "jumps": 0.2, "missing_term": 0.2}
_BUDGET = "the budget"
_STRAYS = 0.02  # the share of outliers, beyond those expected, that may be failed tests
_NEAR = 2.0  # times a goal, from which the full estimate is worth its cost


def budget_spent(stop: StopConfig, count: int, spent: float) -> str | None:
    """A budget always ends the run."""
    if stop.measurements and count >= stop.measurements:
        return f"{_BUDGET} of {stop.measurements} measurements is spent"
    if stop.cost and spent >= stop.cost:
        return f"{_BUDGET} of {stop.cost:g} in cost is spent"
    return None


def is_budget(stop: str) -> bool:
    """Of a design's `stop`."""
    return stop.startswith(_BUDGET)


def goal_met(stop: StopConfig, regime: Regime, estimate: Callable[[], Estimate]) -> str | None:
    """Only while nothing casts doubt on the answer."""
    if not _is_near(stop, regime):
        return None
    now = estimate()
    best = now.models[now.best_model]
    if _is_in_doubt(now.health, regime):
        return None
    caveats = "".join(f", but: {each.message}" for each in now.health.warnings)
    if stop.probability and best.probability >= stop.probability:
        return f"the model {now.best_model} has a probability above {stop.probability:g}{caveats}"
    found = best.parameters | best.derived
    if stop.sd and all(name in found and found[name].sd <= sd for name, sd in stop.sd.items()):
        return f"the sd of {', '.join(stop.sd)} is down to its target{caveats}"
    return None


def _is_in_doubt(health: Health, regime: Regime) -> bool:
    strays = _STRAYS + 2 * regime.rivals.leader.model.outliers.share
    return (
        any(warning.code in UNSAFE for warning in health.warnings)
        or any(map(_is_unsettled, health.allowances))
        or health.outliers > strays * regime.rows
    )


def _is_unsettled(flaw: Allowance) -> bool:
    """One jump that is sure, and has been followed, leaves no doubt."""
    followed = flaw.cause == "jumps" and flaw.probability > tuning.SURE
    return flaw.probability > _DOUBTS.get(flaw.cause, 1.0) and not followed


def _is_near(stop: StopConfig, regime: Regime) -> bool:
    rivals = regime.rivals
    if stop.probability and 1 - rivals.probabilities().max() < _NEAR**2 * (1 - stop.probability):
        return True
    if not stop.sd:
        return False
    sample = regime.sample()
    parameters, derived, _ = Quantities.of(rivals.leader.model, sample)
    found = parameters | derived
    return all(
        name in found and not mean_and_sd(found[name], sample.weights)[1] > _NEAR * sd
        for name, sd in stop.sd.items()
    )
