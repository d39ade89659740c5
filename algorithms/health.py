"""Says how far an estimate can be trusted, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms.belief import Belief
from nextshot.algorithms.engines.base import Sample
from nextshot.algorithms.fit import Tally
from nextshot.algorithms.messages import Caution, Health
from nextshot.algorithms.model import Model
from nextshot.algorithms.shape import count_modes
from nextshot.algorithms.watch import DOUBT, MISREAD

_EDGE = 0.08  # of a prior's range


def report(belief: Belief, sample: Sample, tally: Tally, outliers: int) -> Health:
    """Of the best model, whose draws are `sample`."""
    leader = belief.rivals.leader
    pairs = zip(leader.model.space.names, sample.points, strict=False)
    modes = {} if leader.gaussian else {name: count_modes(z, sample.weights) for name, z in pairs}
    warnings = [*_about_the_fit(belief, tally), *_about_the_edges(leader.model, sample)]
    if split := [name for name, count in modes.items() if count > 1]:
        message = f"The data allow separate answers for {', '.join(split)}; the mean may lie between them."
        warnings.insert(0, Caution(code="ambiguous", message=message))
    return Health(
        state="tracking" if leader.gaussian else "searching",
        modes=max(modes.values(), default=1),
        outliers=outliers,
        restarts=belief.restarts,
        fit=tally.fit,
        effective_share=leader.effective_share,
        warnings=warnings,
    )


def _about_the_fit(belief: Belief, tally: Tally) -> Iterator[Caution]:
    if max(belief.watch.alarm.level, belief.watch.unease.level - DOUBT) >= MISREAD:
        message = "Recent readings contradict the estimate: the system may have changed."
        yield Caution(code="lock_lost", message=message)
    if belief.rivals.leader.effective_share == 0:
        message = "The engine could not take in the last reading; narrow the prior, or use auto."
        yield Caution(code="unsolved", message=message)
    if belief.watch.moving:
        message = "The estimate keeps moving one way: the system drifts more than the model allows, or the model is off."
        yield Caution(code="moving", message=message)
    if tally.junk >= 3 and tally.junk_share > 0.25 + _expected_junk(belief):
        message = f"No model explains the data: {tally.junk_share:.0%} of recent readings had to be set aside."
        yield Caution(code="poor_fit", message=message)
    elif tally.excess(1e-4) > 1 and tally.fit > 1.25:
        widened = math.sqrt(tally.excess())
        message = (
            f"Readings scatter {math.sqrt(tally.fit):.2g} times more than the stated noise: the "
            "noise is understated, or no model explains the data."
        )
        more = f" The error bars have been widened {widened:.2g} times." if widened >= 1.05 else ""
        yield Caution(code="poor_fit", message=message + more)
    elif tally.patterned:
        message = "The residuals run in streaks: no model explains all of the data, and the error bars may be too narrow."
        yield Caution(code="poor_fit", message=message)
    expected = max(_expected_junk(belief), 1e-3) * (tally.junk + tally.kept)
    if tally.junk >= 3 and special.gammainc(tally.junk, expected) < 1e-4:
        message = f"{tally.junk_share:.1%} of recent readings were set aside as junk, more than `outliers` expects."
        yield Caution(code="outliers", message=message)


def _expected_junk(belief: Belief) -> float:
    return belief.rivals.leader.setup.config.outliers or 0.0


def _about_the_edges(model: Model, sample: Sample) -> Iterator[Caution]:
    space = model.space
    for index, (name, axis) in enumerate(zip(space.names, space.axes, strict=False)):
        z = sample.points[index]
        if axis.bounded:
            share = special.ndtr(z)
            mean = float(share.dot(sample.weights))
            sd = math.sqrt(float(np.square(share - mean).dot(sample.weights)))
            # A posterior that falls away exponentially from an edge has its mean one sd from it.
            gap = min(mean, 1 - mean)
            if gap < 1.3 * sd and gap < _EDGE:
                side = "lower" if mean < 0.5 else "upper"
                message = f"{name} is pressed against the {side} edge of its prior; widen the prior if it can lie beyond."
                yield Caution(code="at_edge", message=message)
        elif space.priors[name].normal and not space.priors[name].drift:
            if (sds := abs(float(z.dot(sample.weights)))) > 4:
                message = f"{name} is {sds:.0f} sd from the centre of its prior, which may be holding it back; widen the prior."
                yield Caution(code="at_edge", message=message)
