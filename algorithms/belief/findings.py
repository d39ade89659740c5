"""What the error bars allow for beyond the config, in the config's own terms, with the cure."""

import math
from collections.abc import Iterator

import numpy as np

from nextshot.algorithms.audit.audit import Audit, Finding
from nextshot.algorithms.audit.flaws import Flicker, Jumps, MissingTerm, SlowNoise
from nextshot.algorithms.audit.terms import Term
from nextshot.algorithms.belief.summary import summarise
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.belief.verdict import Verdict
from nextshot.algorithms.messages import Allowance, Summary
from nextshot.algorithms.models.model import Model

_WAVES = {"cos": "cosine", "sin": "sine"}


def allowances(belief: Supervisor, verdict: Verdict) -> Iterator[Allowance]:
    audit, leap = verdict.audit, verdict.leap
    model = belief.regime.rivals.engines[verdict.best].model
    for finding in audit.findings if audit else ():
        assert audit
        flaw = finding.choice.flaw
        yield Allowance(
            cause=flaw.cause,
            parameter=model.space.names[flaw.index] if flaw.moves else None,
            probability=min(finding.probability, 1.0),
            message=_described(audit, finding),
        )
    if leap and leap.has_a_say:
        name, axis = model.space.names[leap.coordinate], model.space.axes[leap.coordinate]
        size = axis.value(leap.landing) - axis.value(leap.before[leap.coordinate])
        message = f"{name} seems to have just jumped by {_amount(model, name, size)}."
        yield Allowance(
            cause="jumps", parameter=name, probability=leap.probability, message=message
        )
    if (scatter := excess_scatter(verdict)) > 1.05:
        message = f"Readings scatter {scatter:.2g} times more than the stated noise."
        yield Allowance(cause="excess_noise", probability=1.0, message=message)
    if dark := belief.dark_rows + (belief.blackout.rows if belief.blackout else 0):
        message = f"{dark:,} readings with no signal were left out."
        yield Allowance(cause="no_signal", probability=1.0, message=message)


def excess_scatter(verdict: Verdict) -> float:
    """In sds of the stated noise, once the flaws that were found have explained their part."""
    audit = verdict.audit
    left = min(audit.noise_scale(audit.accounts[0]), 1.0) if audit and audit.doubts else 1.0
    return math.sqrt(verdict.dispersion * left)


def drift_rates(audit: Audit | None) -> dict[str, Summary]:
    """Of each unknown that more likely than not drifts, with its declared drift included."""
    rates = {}
    for finding in audit.findings if audit else ():
        assert audit
        if finding.choice.flaw.cause == "drift" and finding.probability > 0.5:
            rates[audit.scene.model.space.names[finding.choice.flaw.index]] = _rate(audit, finding)
    return rates


def _rate(audit: Audit, finding: Finding) -> Summary:
    walk = audit.as_a_walk(finding.choice, finding.account)
    fine = np.linspace(0, len(walk.sizes) - 1, 200)
    rates, weights = (
        np.exp(np.interp(fine, np.arange(len(each)), np.log(each + 1e-300)))
        for each in (audit.total_rates(walk), walk.weights)
    )
    summary = summarise(rates, weights / weights.sum())
    assert summary
    return summary


def _described(audit: Audit, finding: Finding) -> str:
    choice, model = finding.choice, audit.scene.model
    match flaw := choice.flaw:
        case SlowNoise(memory=memory):
            share = 1 - 1 / (1 + choice.sizes[choice.best] ** 2)
            return (
                f"The residuals run in streaks: neighbours correlate by "
                f"{min(share * math.exp(-1 / memory), 0.99):.2f}. The noise is slow, or the formula "
                "is off. Measure in a shuffled order, or improve the formula."
            )
        case MissingTerm(index=column):
            return _missing(
                audit, finding, audit.view.columns.terms[column - audit.view.columns.loadings]
            )
        case Jumps(index=index, steps=steps):
            name, sizes, count = model.space.names[index], steps.sizes, len(steps.sizes)
            size = _amount(model, name, np.median(np.abs(sizes)) * audit.scene.slope(index))
            times = "once" if count == 1 else f"{count} times"
            return f"{name} has jumped {times}, by about {size}. The estimate follows its jumps."
    name, rate = model.space.names[flaw.index], _rate(audit, finding).mean
    unit = f"{model.config.parameters[name].unit or '1'}/√{'s' if audit.scene.timed else 'reading'}"
    how = " with a 1/f spectrum" if isinstance(flaw, Flicker) else ""
    verb = "raise it to" if model.config.parameters[name].drift else "add"
    clock = "" if audit.scene.timed else ", with interval = 1 for the stream"
    return (
        f"{name} drifts{how} by about {_plain(rate)}{unit[1:] if unit[:2] == '1/' else ' ' + unit}: "
        f"{verb} drift = {_plain(rate)}{clock}. The estimate follows it meanwhile."
    )


def _missing(audit: Audit, finding: Finding, term: Term) -> str:
    model, columns = audit.scene.model, audit.view.columns
    terms = [each.flaw for each in finding.account.choices if isinstance(each.flaw, MissingTerm)]
    place, (mean, covariance) = (
        columns.dimension + terms.index(finding.choice.flaw),
        audit.posterior(finding.account),
    )
    scale = 1 / columns.span(term.detail) if term.beside is not None else 1.0
    if term.kind == "dependence":
        scale *= audit.scene.slope(model.space.names.index(term.subject))
    size = (
        f"{_plain(mean[place] * scale)} ± {_plain(math.sqrt(covariance[place, place]) * scale, 1)}"
    )
    formula = "The formula" if len(model.channels) == 1 else f"The channel {term.subject}"
    if term.kind == "argument":
        what = f"The {_WAVES[term.detail]} seems to need a phase" if term.detail in _WAVES else None
        found = f"{what or f'The argument of {term.detail} seems to need an offset'} of {size}"
        cure = f"write {term.detail}({term.subject} + k)"
    elif term.kind == "dependence":
        found = f"{term.subject} seems to change with {term.detail}, by {size} for each unit of it"
        cure = f"write ({term.subject} + k*({term.detail} - {audit.middle(term):.6g})) for it"
    elif term.kind == "tilt":
        found = f"{formula} seems to need a background that slopes by {size} along {term.detail}"
        cure = f"add k*({term.detail} - {audit.middle(term):.6g})"
    elif term.kind == "gain":
        found = f"{formula} seems to need its contrast changed, by a share of {size}"
        cure = f"multiply its distance from {model.typical_prediction:.3g} by (1 + k)"
    else:
        found, cure = f"{formula} seems to need a background of {size}", "add k"
    return f"{found}: {cure}, with a new parameter k."


def _amount(model: Model, name: str, size: float) -> str:
    return f"{_plain(size)} {model.config.parameters[name].unit}".rstrip()


def _plain(number: float, digits: int = 2) -> str:
    """Rounded, and as TOML reads it."""
    return f"{float(f'{number:.{digits}g}'):g}"
