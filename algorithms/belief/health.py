"""Says how far an estimate can be trusted: one warning for each cause, the most useful first."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.belief import compiled_health, wording
from nextshot.algorithms.belief.stream import Stream
from nextshot.algorithms.belief.verdict import Verdict
from nextshot.algorithms.doubt.departures import Step, is_dark
from nextshot.algorithms.doubt.findings import Finding
from nextshot.algorithms.doubt.history import COUNTED
from nextshot.algorithms.messages import Allowance, Caution, Health, WarningCode
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import expected_share, is_too_much_junk
from nextshot.algorithms.numerics.arrays import Sample, mean_and_sd
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.shape import count_modes
from nextshot.algorithms.readings.clock import Clock

# What makes the rest meaningless comes first, and then what is likeliest to be their cause.
_ORDER: list[WarningCode] = [
    *("no_signal", "lock_lost", "at_edge", "ambiguous", "moving", "changed", "poor_fit"),
    *("wrong_interval", "outliers", "uninformed", "unsolved"),
]
_CHANGE_STANDS = 2000  # measurements for which a change is warned of
_SETTLED = 3  # times as long as the last stretch between two restarts
_ENOUGH_ROWS = 50  # to have learnt something
_LAST_ROWS = 8  # that show whether the lock is lost
_EDGE = 0.08  # of a prior's range
_SLOWER = 2.0  # times the `interval`


def report(stream: Stream, verdict: Verdict, clock: Clock) -> Health:
    """Of the best model."""
    if stream.compiled:
        return compiled_health.report(stream.compiled)
    rival = stream.segment.rivals[verdict.best]
    model = rival.model
    posterior = verdict.own.posteriors[verdict.best]
    assessment = verdict.assessment
    is_followed = bool(assessment and assessment.is_followed)
    quoted = verdict.quoted(verdict.best)
    plain = quoted if is_followed else verdict.own.reference(verdict.best)

    modes = {}
    has_one_mode = posterior.tracking and not np.any(posterior.labels)
    if verdict.own.keeps_other_modes(verdict.best) if is_followed else not has_one_mode:
        pairs = zip(model.space.names, plain.points, strict=False)
        modes = {name: count_modes(z, plain.weights) for name, z in pairs}
    said: dict[WarningCode, str] = {}
    for code, message in (
        *_about_departures(stream, verdict),
        *_about_restarts(stream, verdict),
        *_about_junk(stream, verdict),
        *_about_the_edges(model, plain),
    ):
        said.setdefault(code, message)
    if split := [name for name, count in modes.items() if count > 1]:
        said["ambiguous"] = wording.AMBIGUOUS.format(", ".join(split))
    interval = model.stream.interval
    if interval and model.drift and clock.pace > math.log(_SLOWER):
        said["wrong_interval"] = wording.INTERVAL.format(interval * math.exp(clock.pace), interval)
    if "no_signal" not in said and (unlearnt := _unlearnt(stream, model, quoted)):
        said["uninformed"] = wording.UNINFORMED.format(", ".join(unlearnt))
    if not (posterior.solved or is_followed):
        said["unsolved"] = wording.UNSOLVED

    is_tracking = (is_followed or posterior.tracking) and verdict.chance_of_restart < 0.5
    return Health(
        state="tracking" if is_tracking and "no_signal" not in said else "searching",
        modes=max(modes.values(), default=1),
        outliers=stream.junk + rival.history.junk + (assessment.junk if assessment else 0),
        restarts=stream.restarts,
        fit=assessment.fit if assessment else 1.0,
        effective_share=rival.engine.effective_share,
        warnings=[Caution(code=code, message=said[code]) for code in _ORDER if code in said],
        allowances=list(_allowances(stream, verdict)),
    )


def _allowances(stream: Stream, verdict: Verdict) -> Iterator[Allowance]:
    assessment = verdict.assessment
    if not assessment:
        return
    history = stream.segment.rivals[verdict.best].history
    for each in assessment.findings:
        if each.probability >= tuning.WORTH_SAYING and each.cause != "no_signal":
            yield Allowance(
                cause=each.cause,
                parameter=wording.parameter_of(history.model, each),
                probability=each.probability,
                message=wording.seen(history, each),
            )
    if dark := history.dark + assessment.dark:
        chances = [each.probability for each in assessment.findings if each.cause == "no_signal"]
        message = wording.LEFT_OUT.format(dark)
        yield Allowance(cause="no_signal", probability=max(chances, default=1.0), message=message)


def _about_departures(stream: Stream, verdict: Verdict) -> Iterator[tuple[WarningCode, str]]:
    """Each cause that is sure. If it is only sure that there is one, the likeliest that may be."""
    assessment = verdict.assessment
    if not assessment or verdict.chance_of_restart > tuning.LIKELY:
        return
    history = stream.segment.rivals[verdict.best].history
    if is_dark(assessment.departures) and assessment.is_followed:
        yield "no_signal", wording.DARK.format(history.dark + assessment.dark)
        return
    sure = [each for each in assessment.findings if each.probability > tuning.SURE]
    sure = sure or [x for x in assessment.findings if x.probability_of_kind > tuning.SURE][:1]
    # A wrong shape is the more useful thing to hear of, if there is noise as well.
    for each in sorted(sure, key=lambda each: each.cause != "missing_term"):
        if code := _code_of(each, history.updates):
            yield code, f"{wording.seen(history, each)} {wording.cure(history, each)}".strip()
    if not sure and assessment.log_odds > -math.log1p(-tuning.SURE):
        yield "poor_fit", wording.UNCLEAR


def _code_of(finding: Finding, updates: int) -> WarningCode | None:
    if isinstance(finding.departure, Step):
        if updates - finding.departure.update > _CHANGE_STANDS:
            return None
        return "changed" if finding.figures[0] == 1 else "moving"
    if finding.cause == "no_signal":
        return None
    return "moving" if finding.cause == "drift" else "poor_fit"


def _about_restarts(stream: Stream, verdict: Verdict) -> Iterator[tuple[WarningCode, str]]:
    rows = stream.segment.rows
    if verdict.chance_of_restart > 0.5:
        yield "lock_lost", wording.LOCK_LOST
    is_recent = stream.segment.leader.history.updates < _CHANGE_STANDS
    if stream.dropped and (is_recent or rows < stream.last_stretch):
        yield "changed", wording.RESTARTED.format(rows, stream.dropped)
    if rows < _SETTLED * stream.last_stretch:
        yield "moving", wording.RESTARTS


def _about_junk(stream: Stream, verdict: Verdict) -> Iterator[tuple[WarningCode, str]]:
    assessment = verdict.assessment
    if not assessment:
        return
    history = stream.segment.rivals[verdict.best].history
    weighing = verdict.own.weighings[verdict.best]
    counted = weighing.fit.problem.expansion.counted if weighing else history.notes[:, COUNTED] > 0
    expected = expected_share(history.model.outliers.share)

    def is_too_many(junk: int, rows: int) -> bool:
        return junk >= 3 and is_too_much_junk(junk, rows, expected)

    share = assessment.junk / assessment.rows
    if is_too_many(int(np.sum(~counted[-_LAST_ROWS:])), _LAST_ROWS) and history.updates > 1:
        yield "lock_lost", wording.LOCK_LOST
    if is_too_many(assessment.junk, assessment.rows):
        yield "outliers", wording.JUNK.format(share)
        if share > 0.25 + expected:
            yield "poor_fit", wording.MOSTLY_JUNK.format(share)


def _unlearnt(stream: Stream, model: Model, sample: Sample) -> list[str]:
    """The targets, if after many readings all of them are still as their priors have them."""
    space = model.space
    names = [name for name in space.names if name in model.stream.target]
    names = names or [space.names[index] for index in model.formula_coordinates]
    if stream.segment.rows < _ENOUGH_ROWS or not names:
        return []
    prior = model.drift.diffuse(Gaussian.standard(space.dimension), stream.age)
    means, sds = mean_and_sd(*sample)
    is_as_before = (sds > 0.9 * prior.sds) & (np.abs(means - prior.mean) < 0.3 * prior.sds)
    return names if is_as_before[[space.names.index(name) for name in names]].all() else []


def _about_the_edges(model: Model, sample: Sample) -> Iterator[tuple[WarningCode, str]]:
    space = model.space
    sentences = []
    for name, axis, z in zip(space.names, space.axes, sample.points, strict=False):
        mean, sd = map(float, mean_and_sd(special.ndtr(z) if axis.bounded else z, sample.weights))
        # A posterior that falls away exponentially from an edge has its mean one sd from it.
        if axis.bounded and min(mean, 1 - mean) < min(1.3 * sd, _EDGE):
            sentences.append(wording.EDGE.format(name, "lower" if mean < 0.5 else "upper"))
        elif space.priors[name].normal and not space.priors[name].drift and abs(mean) > 4:
            sentences.append(wording.TAIL.format(name, abs(mean)))
    if sentences:
        yield "at_edge", " ".join(sentences)
