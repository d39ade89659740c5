"""Says how far an estimate can be trusted, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.belief.verdict import Verdict
from nextshot.algorithms.messages import Caution, Health, WarningCode
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample, mean_and_sd
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.shape import count_modes

_SETTLED = 3  # times as long as the last stretch between two restarts
_ENOUGH_ROWS = 50
_EDGE = 0.08  # of a prior's range
_WORDS: dict[str, tuple[WarningCode, str]] = {
    "ambiguous": ("ambiguous", "The data allow separate answers for {}; the mean may lie between."),
    "lock_lost": ("lock_lost", "Recent readings contradict the estimate, or the stated noise."),
    "unsolved": (
        "unsolved",
        "The engine has not taken in all of the readings exactly; narrow the priors.",
    ),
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


def report(belief: Supervisor, verdict: Verdict, sample: Sample) -> Health:
    """Of the best model, whose draws are `sample`."""
    engine, posterior = belief.regime.rivals.engines[verdict.best], verdict.posteriors[verdict.best]
    pairs = zip(engine.model.space.names, sample.points, strict=False)
    single = posterior.tracking and not np.any(posterior.labels)
    modes = {} if single else {name: count_modes(z, sample.weights) for name, z in pairs}
    warnings = [*_about_the_fit(belief, verdict), *_about_the_edges(engine.model, sample)]
    if unlearnt := _unlearnt(belief, engine.model, sample):
        warnings.append(_caution("uninformed", ", ".join(unlearnt)))
    if split := [name for name, count in modes.items() if count > 1]:
        warnings.insert(0, _caution("ambiguous", ", ".join(split)))
    return Health(
        state="tracking" if posterior.tracking else "searching",
        modes=max(modes.values(), default=1),
        outliers=verdict.outliers,
        restarts=belief.restarts,
        fit=verdict.tally.fit,
        effective_share=engine.effective_share,
        warnings=warnings,
    )


def _about_the_fit(belief: Supervisor, verdict: Verdict) -> Iterator[Caution]:
    regime, tally = belief.regime, verdict.tally
    # What surprised the forecasts may since have been explained, by solving again.
    unexplained = verdict.since_alarm.junk > 1 or verdict.since_alarm.dispersion(0.01) > 1
    if verdict.alarm.nats >= tuning.ALARM + tuning.SUSPICION and unexplained:
        yield _caution("lock_lost")
    if not verdict.posteriors[verdict.best].solved:
        yield _caution("unsolved")
    if regime.rows < _SETTLED * belief.last_stretch:
        yield _caution("restarts")
    elif regime.shift(verdict.best).nats >= tuning.MOVING:
        yield _caution("moving")
    usual_junk = regime.rivals.leader.model.outliers.share
    if tally.junk >= 3 and tally.junk_share > 0.25 + usual_junk:
        yield _caution("mostly junk", tally.junk_share)
    elif scattered := [
        t.fit for t in (tally, verdict.overall) if t.dispersion(1e-4) > 1 and t.fit > 1.25
    ]:
        widened = math.sqrt(verdict.dispersion)
        more = (
            f" Error bars and model odds allow for {widened:.2g} times." if widened >= 1.05 else ""
        )
        yield _caution("scatter", math.sqrt(max(scattered)), more)
    elif tally.patterned:
        yield _caution("streaks")
    expected = max(usual_junk, 1e-3) * (tally.junk + tally.kept)
    if tally.junk >= 3 and special.gammainc(tally.junk, expected) < 1e-4:
        yield _caution("junk", tally.junk_share)


def _unlearnt(belief: Supervisor, model: Model, sample: Sample) -> list[str]:
    """The targets, if after many readings all of them are still as their priors have them."""
    space = model.space
    names = [name for name in space.names if name in model.stream.target]
    names = names or [name for name in space.names if name != model.sigma_name]
    if belief.regime.rows < _ENOUGH_ROWS or not names:
        return []
    prior = model.drift.diffuse(Gaussian.standard(space.dimension), belief.age)
    (means, sds), rows = mean_and_sd(*sample), [space.names.index(name) for name in names]
    same = (sds > 0.9 * prior.sds) & (np.abs(means - prior.mean) < 0.3 * prior.sds)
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
