"""Says how far an estimate can be trusted, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.belief import findings
from nextshot.algorithms.belief.guide import Guide
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.belief.verdict import Verdict
from nextshot.algorithms.messages import Caution, Health, WarningCode
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample, mean_and_sd
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.shape import count_modes
from nextshot.algorithms.readings.clock import Clock

_SETTLED = 3  # times as long as the last stretch between two restarts
_ENOUGH_ROWS = 50
_EDGE = 0.08  # of a prior's range
_AT_THE_EDGE = 3.0  # in z
_SLOWER = 2.0  # times the `interval`
_WORDS: dict[str, tuple[WarningCode, str]] = {
    "ambiguous": ("ambiguous", "The data allow separate answers for {}; the mean may lie between."),
    "lock_lost": ("lock_lost", "Recent readings contradict the estimate, or the stated noise."),
    "unsolved": (
        "unsolved",
        "The engine has not taken in all of the readings exactly; narrow the priors.",
    ),
    "restarts": ("moving", "The stream keeps restarting: the model may lack a drift."),
    "restarted": (
        "changed",
        "The system changed, so the search began again. The estimate is of the last {:,} readings, "
        "and leaves out the {:,} before them.",
    ),
    "dark": (
        "no_signal",
        "The last {:,} readings show no signal, and are left out until it is back or is found "
        "elsewhere. Check the cables, the drive and the range of the settings.",
    ),
    "interval": (
        "wrong_interval",
        "Readings arrive about every {0:.2g} s, so interval = {1:g} understates the drift between "
        "them: set interval = {0:.2g}, or remove it.",
    ),
    "uninformed": (
        "uninformed",
        "The readings have said next to nothing about {} yet; check that its prior holds the "
        "truth, in the same unit as the settings.",
    ),
    "mostly junk": ("poor_fit", "No model explains the data: {:.0%} of readings were set aside."),
    "scatter": (
        "poor_fit",
        "Readings scatter {:.2g} times more than the stated noise: that is understated, or no "
        "model explains the data.{}{}",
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


def report(belief: Supervisor, verdict: Verdict, sample: Sample, clock: Clock) -> Health:
    """Of the best model, whose draws are `sample`."""
    engine, posterior = belief.regime.rivals.engines[verdict.best], verdict.posteriors[verdict.best]
    guided, interval = bool(belief.regime.guide), engine.model.stream.interval
    plain = verdict.widened(verdict.best)
    pairs = zip(engine.model.space.names, plain.points, strict=False)
    single = guided or (posterior.tracking and not np.any(posterior.labels))
    modes = {} if single else {name: count_modes(z, plain.weights) for name, z in pairs}
    found = list(findings.of(belief, verdict))
    warnings = [
        *_about_changes(belief),
        *(Caution(code=code, message=each.message) for each, code in found if code),
        *_about_the_fit(belief, verdict),
        *_about_the_edges(engine.model, sample if guided else plain, belief.regime.guide),
    ]
    if interval and engine.model.drift and clock.pace > math.log(_SLOWER):
        warnings.append(_caution("interval", interval * math.exp(clock.pace), interval))
    if unlearnt := _unlearnt(belief, engine.model, sample):
        warnings.append(_caution("uninformed", ", ".join(unlearnt)))
    if split := [name for name, count in modes.items() if count > 1]:
        warnings.insert(0, _caution("ambiguous", ", ".join(split)))
    return Health(
        state="tracking" if (guided or posterior.tracking) and not belief.blackout else "searching",
        modes=max(modes.values(), default=1),
        outliers=verdict.outliers,
        restarts=belief.restarts,
        fit=verdict.tally.fit,
        effective_share=engine.effective_share,
        warnings=warnings,
        allowances=[each for each, _ in found],
    )


def _about_changes(belief: Supervisor) -> Iterator[Caution]:
    rows = belief.regime.rows
    if belief.blackout:
        yield _caution("dark", belief.blackout.rows)
    if belief.dropped and rows < max(tuning.FADING_ROWS, belief.last_stretch):
        yield _caution("restarted", rows, belief.dropped)
    if rows < _SETTLED * belief.last_stretch:
        yield _caution("restarts")


def _about_the_fit(belief: Supervisor, verdict: Verdict) -> Iterator[Caution]:
    regime, tally, audit = belief.regime, verdict.tally, verdict.audit
    stream, explained = regime.rivals.leader.model.stream, bool(audit and audit.doubts)
    # What surprised the forecasts may since have been explained, by solving again or by a flaw.
    since, start = verdict.since_alarm, max(len(regime.history) - verdict.alarm.rows, 0)
    unexplained = since.junk > 1 or since.dispersion(0.01) > (audit.redundancy if audit else 1)
    alarmed = verdict.alarm.nats >= tuning.ALARM + tuning.SUSPICION
    if alarmed and unexplained and regime.ledger.revisits(regime.history, start):
        yield _caution("lock_lost")
    if not (verdict.posteriors[verdict.best].solved or regime.guide):
        yield _caution("unsolved")
    usual_junk, allowed = stream.outliers or 0.0, findings.excess_scatter(verdict)
    fits = [t.fit for t in (tally, verdict.overall) if t.dispersion(1e-4) > 1]
    scatter = allowed if explained else math.sqrt(max(fits, default=1.0))
    if tally.junk >= 3 and tally.junk_share > 0.25 + usual_junk:
        yield _caution("mostly junk", tally.junk_share)
    elif scatter**2 > 1.25:
        more = f" Error bars and model odds allow for {allowed:.2g} times." * (allowed >= 1.05)
        stated = isinstance(stream.sigma, float) and scatter * stream.sigma
        cure = f" If it is noise, set sigma = {stated:.2g}, or learn it." if stated else ""
        yield _caution("scatter", scatter, more, cure)
    elif tally.patterned and not explained:
        yield _caution("streaks")
    expected = max(usual_junk, 1e-3) * (tally.junk + tally.kept)
    if tally.junk >= 3 and special.gammainc(tally.junk, expected) < 1e-4:
        yield _caution("junk", tally.junk_share)


def _unlearnt(belief: Supervisor, model: Model, sample: Sample) -> list[str]:
    """The targets, if after many readings all of them are still as their priors have them."""
    space = model.space
    names = [name for name in space.names if name in model.stream.target]
    names = names or [space.names[index] for index in model.formula_coordinates]
    if belief.regime.rows < _ENOUGH_ROWS or not names:
        return []
    prior = model.drift.diffuse(Gaussian.standard(space.dimension), belief.age)
    (means, sds), rows = mean_and_sd(*sample), [space.names.index(name) for name in names]
    same = (sds > 0.9 * prior.sds) & (np.abs(means - prior.mean) < 0.3 * prior.sds)
    return names if same[rows].all() else []


def _about_the_edges(model: Model, sample: Sample, guide: Guide | None) -> Iterator[Caution]:
    space = model.space
    for index, (name, axis) in enumerate(zip(space.names, space.axes, strict=False)):
        z = sample.points[index]
        place = special.ndtr(z) if axis.bounded else z
        mean = float(place.dot(sample.weights))
        if axis.bounded:
            # A posterior that falls away exponentially from an edge has its mean one sd from it.
            sd = math.sqrt(float(np.square(place - mean).dot(sample.weights)))
            # A drift that has pushed a guide to the edge leaves its sd without meaning.
            if guide and abs(guide.belief.mean[index]) > _AT_THE_EDGE:
                yield _caution("edge", name, "lower" if guide.belief.mean[index] < 0 else "upper")
            elif min(mean, 1 - mean) < min(1.3 * sd, _EDGE):
                yield _caution("edge", name, "lower" if mean < 0.5 else "upper")
        elif space.priors[name].normal and not space.priors[name].drift and abs(mean) > 4:
            yield _caution("tail", name, abs(mean))
