"""What the error bars allow for beyond the config, in the config's own terms, with the cure."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import Audit, Finding
from nextshot.algorithms.audit.flaws import Flaw, Flicker, Jumps, MissingTerm, SlowNoise
from nextshot.algorithms.belief.summary import summarise
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.belief.verdict import Verdict
from nextshot.algorithms.messages import Allowance, Summary, WarningCode
from nextshot.algorithms.models.model import Model

_WAVES = {"cos": "cosine", "sin": "sine"}
_TERMS = {
    "wave": "The {wave} seems to need a phase of {size}: write {term.detail}({term.subject} + {k})",
    "argument": "The argument of {term.detail} seems to need an offset of {size}: "
    "write {term.detail}({term.subject} + {k})",
    "dependence": "{term.subject} seems to change with {term.detail}, by {size} for each unit of "
    "it: write ({term.subject} + {k}*({term.detail} - {middle:.9g})) for it",
    "tilt": "{formula} seems to need a background that slopes by {size} along {term.detail}: "
    "add {k}*({term.detail} - {middle:.9g})",
    "gain": "{formula} seems to need its contrast changed, by a share of {size}: "
    "multiply its distance from {typical:.3g} by (1 + {k})",
    "background": "{formula} seems to need a background of {size}: add {k}",
}


def of(belief: Supervisor, verdict: Verdict) -> Iterator[tuple[Allowance, WarningCode | None]]:
    """Each with the code of its warning, if it is sure enough for one."""
    audit, leap, warned = verdict.audit, verdict.leap, set[int]()
    model = belief.regime.rivals.engines[verdict.best].model
    for order, finding in enumerate(audit.findings if audit else ()):
        assert audit
        flaw, chance = finding.choice.flaw, min(finding.probability, 1.0)
        name = model.space.names[flaw.index] if flaw.moves else None
        message = _described(audit, finding)
        # It may be sure that there is a flaw, but not which.
        sure = audit.doubts and (not order or chance > tuning.SURE)
        warned |= {flaw.index} if sure and flaw.moves else set()
        found = Allowance(cause=flaw.cause, parameter=name, probability=chance, message=message)
        yield found, _code(flaw) if sure else None
    if leap and leap.has_a_say:
        name, axis = model.space.names[leap.coordinate], model.space.axes[leap.coordinate]
        size = axis.value(leap.landing) - axis.value(leap.before[leap.coordinate])
        message = f"{name} seems to have just jumped by {_amount(model, name, size)}."
        sure = leap.log_odds > tuning.DAMNING and leap.coordinate not in warned
        found = Allowance(
            cause="jumps", parameter=name, probability=leap.probability, message=message
        )
        yield found, "lock_lost" if sure else None
    if (scatter := excess_scatter(verdict)) > 1.05:
        message = f"Readings scatter {scatter:.2g} times more than the stated noise."
        yield Allowance(cause="excess_noise", probability=1.0, message=message), None
    if dark := belief.dark_rows + (belief.blackout.rows if belief.blackout else 0):
        message = f"{dark:,} readings with no signal were left out."
        yield Allowance(cause="no_signal", probability=1.0, message=message), None


def _code(flaw: Flaw) -> WarningCode:
    if isinstance(flaw, Jumps) and len(flaw.steps.bins) == 1:
        return "changed"
    return "moving" if flaw.moves else "poor_fit"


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
    match finding.choice.flaw:
        case SlowNoise(memory=memory):
            share = 1 - 1 / (1 + finding.choice.sizes[finding.choice.best] ** 2)
            return (
                "The residuals run in streaks: neighbours correlate by "
                f"{min(share * math.exp(-1 / memory), 0.99):.2f}. The noise is slow, or the "
                "formula is off. Measure in a shuffled order, or improve the formula."
            )
        case MissingTerm():
            return _missing(audit, finding)
        case Jumps() as flaw:
            return _jumping(audit, flaw)
    return _drifting(audit, finding)


def _jumping(audit: Audit, flaw: Jumps) -> str:
    model, (bins, sizes, _) = audit.scene.model, flaw.steps
    name = model.space.names[flaw.index]
    size = _amount(model, name, np.median(np.abs(sizes)) * audit.scene.slope(flaw.index))
    if len(bins) > 1:
        rate = audit.scene.slope(flaw.index) * math.sqrt(np.square(sizes).sum() / audit.scene.span)
        return (
            f"{name} has jumped {len(bins)} times, by about {size}, and the estimate follows it. "
            f"If it really wanders, and the tracker slips, set drift = {_plain(rate)}."
        )
    since = audit.scene.bins.rows[bins[0] :].sum()
    return f"{name} jumped by about {size}. Its estimate is of the last {since:,.0f} readings."


def _drifting(audit: Audit, finding: Finding) -> str:
    scene, flaw, rate = audit.scene, finding.choice.flaw, _plain(_rate(audit, finding).mean)
    name = scene.model.space.names[flaw.index]
    prior = scene.model.config.parameters[name]
    speed = f"{rate} {prior.unit}".rstrip() + ("/√s" if scene.timed else "/√measurement")
    how = " with a 1/f spectrum" * isinstance(flaw, Flicker)
    cure = f"{'raise it to' if prior.drift else 'add'} drift = {rate}"
    clock = "" if scene.timed else ", and interval = 1 for the stream"
    return f"{name} drifts{how} by about {speed}: {cure}{clock}."


def _missing(audit: Audit, finding: Finding) -> str:
    model, columns, account = audit.scene.model, audit.view.columns, finding.account
    taken = [each.flaw.index for each in account.choices if isinstance(each.flaw, MissingTerm)]
    term = columns.terms[finding.choice.flaw.index - columns.loadings]
    place = columns.dimension + taken.index(finding.choice.flaw.index)
    scale = 1 / columns.span(term.detail) if term.beside is not None else 1.0
    if term.kind == "dependence":
        scale *= audit.scene.slope(model.space.names.index(term.subject))
    in_use = {*model.config.parameters, *model.config.define, *model.setting_names}
    k = next(name for n in itertools.count(1) if (name := f"k{n if n > 1 else ''}") not in in_use)
    mean, covariance = audit.posterior(account)
    sd = _plain(math.sqrt(covariance[place, place]) * scale, 1)
    return (
        _TERMS["wave" if term.kind == "argument" and term.detail in _WAVES else term.kind].format(
            size=f"{_plain(mean[place] * scale)} ± {sd}",
            term=term,
            k=k,
            wave=_WAVES.get(term.detail),
            formula="The formula" if len(model.channels) == 1 else f"The channel {term.subject}",
            middle=term.beside is not None and audit.middle(term),
            typical=model.typical_prediction,
        )
        + f", with a new parameter {k}."
    )


def _amount(model: Model, name: str, size: float) -> str:
    return f"{_plain(size)} {model.config.parameters[name].unit}".rstrip()


def _plain(number: float, digits: int = 2) -> str:
    """Rounded, and as TOML reads it."""
    return f"{float(f'{number:.{digits}g}'):g}"
