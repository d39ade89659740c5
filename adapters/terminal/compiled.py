"""How a compiled filter did in simulation, for the terminal."""

from collections.abc import Iterator, Mapping

from nextshot.adapters.compiler.trial import JUDGED_AFTER, LOST_BEYOND, Score
from nextshot.adapters.terminal.report import Grid, Line
from nextshot.algorithms.compiled.plan import Plan

_OFTEN_LOST = 0.05
_LEAST_COVERED = 0.8
_MUCH_WORSE = 2.0  # times the default engine's error
_CURE = (
    "The filter tracks, but it cannot search: narrow the priors, or let the daemon find the "
    "values first and compile with --from-belief."
)


def trial_blocks(
    plan: Plan, scores: Mapping[str, Score], trials: int, size: int
) -> Iterator[Line | Grid]:
    """`scores` has the compiled filter's first. `size` is the bytes of its state."""
    yield Line(f"Simulated runs: {trials:,}, of {JUDGED_AFTER[-1]} readings each", "bold")
    rows = []
    for name, prior in plan.priors.items():
        errors = [f"{each.errors[name]:.3g} {prior.unit}".rstrip() for each in scores.values()]
        rows.append([f"median error of {name}", *errors])
    rows += [
        ["within the 95% interval", *(f"{each.covered:.0%}" for each in scores.values())],
        [f"lost (over {LOST_BEYOND:g} sd off)", *(f"{each.lost:.1%}" for each in scores.values())],
        ["time for a step, here", *(f"{each.seconds * 1e6:,.1f} µs" for each in scores.values())],
    ]
    yield Grid(["", *scores], rows)
    yield Line(f"The filter's state is {size:,} bytes.")
    if plan.config.drifts and not plan.config.interval:
        yield Line("The stream has no interval, so readings were simulated 1 s apart.")

    compiled, *others = scores.values()
    if compiled.lost > _OFTEN_LOST or compiled.covered < _LEAST_COVERED:
        yield Line(f"Warning: the compiled filter is often confidently wrong. {_CURE}", "yellow")
        return
    targets = [name for name in plan.config.target if name in plan.priors] or plan.priors
    for default in others:
        if worse := [x for x in targets if compiled.errors[x] > _MUCH_WORSE * default.errors[x]]:
            fault = f"the compiled filter's error is much the larger for {', '.join(worse)}"
            yield Line(f"Warning: {fault}. {_CURE}", "yellow")
