"""Says how far an estimate can be trusted, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms.belief.supervisor import Belief
from nextshot.algorithms.checks.change_points import DOUBT, MISREAD
from nextshot.algorithms.checks.residuals import Tally
from nextshot.algorithms.engines.base import Sample
from nextshot.algorithms.messages import Caution, Health, WarningCode
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.shape import count_modes

_SETTLED = 3  # times as long as the last stretch between two restarts
_ENOUGH_ROWS = 50
_EDGE = 0.08  # of a prior's range
_WORDS: dict[str, tuple[WarningCode, str]] = {
    "ambiguous": ("ambiguous", "The data allow separate answers for {}; the mean may lie between."),
    "lock_lost": ("lock_lost", "Recent readings contradict the estimate, or the stated noise."),
    "unsolved": ("unsolved", "The engine could not take in the last reading; narrow the prior."),
    "moving": ("moving", "The estimate keeps moving: the model lacks a drift, or is off."),
    "restarts": ("moving", "The stream keeps restarting: the model may lack a drift."),
    "uninformed": (
        "uninformed",
        "The readings have said next to nothing about {} yet; check that its prior holds the "
        "truth, in the same unit as the settings.",
    ),
    "mostly junk": ("poor_fit", "No model explains the data: {:.0%} of readings were set aside."),
    "scatter": (
        "poor_fit",
        "Readings scatter {:.2g} times more than the stated noise: that is understated, or no "
        "model explains the data.{}",
    ),
    "streaks": (
        "poor_fit",
        "The residuals run in streaks: no model explains all of the data, and the error bars may "
        "be too narrow.",
    ),
    "junk": ("outliers", "{:.1%} of recent readings were junk, more than `outliers` expects."),
    "edge": ("at_edge", "{} is pressed against the {} edge of its prior; widen that if you can."),
    "tail": ("at_edge", "{} is {:.0f} sd from the centre of its prior, which may hold it back."),
}


def _caution(kind: str, *details: object) -> Caution:
    code, message = _WORDS[kind]
    return Caution(code=code, message=message.format(*details))


def report(belief: Belief, sample: Sample, tally: Tally, outliers: int) -> Health:
    """Of the best model, whose draws are `sample`."""
    leader = belief.rivals.leader
    tracking = leader.gaussian is not None
    pairs = zip(leader.model.space.names, sample.points, strict=False)
    modes = {} if tracking else {name: count_modes(z, sample.weights) for name, z in pairs}
    warnings = [*_about_the_fit(belief, tally), *_about_the_edges(leader.model, sample)]
    if unlearnt := _unlearnt(belief, sample):
        warnings.append(_caution("uninformed", ", ".join(unlearnt)))
    if split := [name for name, count in modes.items() if count > 1]:
        warnings.insert(0, _caution("ambiguous", ", ".join(split)))
    return Health(
        state="tracking" if tracking else "searching",
        modes=max(modes.values(), default=1),
        outliers=outliers,
        restarts=belief.restarts,
        fit=tally.fit,
        effective_share=leader.effective_share,
        warnings=warnings,
    )


def _about_the_fit(belief: Belief, tally: Tally) -> Iterator[Caution]:
    watch, leader = belief.watch, belief.rivals.leader
    if max(watch.alarm.level - 2, watch.unease.level - DOUBT) >= MISREAD:
        yield _caution("lock_lost")
    if leader.effective_share == 0:
        yield _caution("unsolved")
    if watch.rows < _SETTLED * belief.last_stretch:
        yield _caution("restarts")
    elif watch.moving or watch.wanders(leader):
        yield _caution("moving")
    usual_junk = leader.setup.config.outliers or 0.0
    if tally.junk >= 3 and tally.junk_share > 0.25 + usual_junk:
        yield _caution("mostly junk", tally.junk_share)
    elif tally.excess(1e-4) > 1 and tally.fit > 1.25:
        widened = math.sqrt(tally.excess())
        more = (
            f" Error bars and model odds allow for {widened:.2g} times." if widened >= 1.05 else ""
        )
        yield _caution("scatter", math.sqrt(tally.fit), more)
    elif tally.patterned:
        yield _caution("streaks")
    expected = max(usual_junk, 1e-3) * (tally.junk + tally.kept)
    if tally.junk >= 3 and special.gammainc(tally.junk, expected) < 1e-4:
        yield _caution("junk", tally.junk_share)


def _unlearnt(belief: Belief, sample: Sample) -> list[str]:
    """The targets, if after many readings all of them are still as their priors have them."""
    leader = belief.rivals.leader
    space, setup = leader.model.space, leader.setup
    names = [name for name in space.names if name in setup.config.target]
    names = names or [name for name in space.names if name != leader.model.sigma_name]
    if belief.watch.rows < _ENOUGH_ROWS or not names:
        return []
    prior = setup.drift.diffuse(Gaussian.standard(space.dimension), belief.age)
    now, rows = Gaussian.fit(*sample), [space.names.index(name) for name in names]
    same = (now.sds > 0.9 * prior.sds) & (np.abs(now.mean - prior.mean) < 0.3 * prior.sds)
    return names if same[rows].all() else []


def _about_the_edges(model: Model, sample: Sample) -> Iterator[Caution]:
    space = model.space
    for name, axis, z in zip(space.names, space.axes, sample.points, strict=False):
        place = special.ndtr(z) if axis.bounded else z
        mean = float(place.dot(sample.weights))
        if axis.bounded:
            # A posterior that falls away exponentially from an edge has its mean one sd from it.
            sd = math.sqrt(float(np.square(place - mean).dot(sample.weights)))
            if min(mean, 1 - mean) < min(1.3 * sd, _EDGE):
                yield _caution("edge", name, "lower" if mean < 0.5 else "upper")
        elif space.priors[name].normal and not space.priors[name].drift and abs(mean) > 4:
            yield _caution("tail", name, abs(mean))
