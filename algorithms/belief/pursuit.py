"""Keeps a regime's guide on whatever moves: it takes one on, corrects it, and lets it go.

The audit is linear, and so can be fooled by a change that is not. Before a guide takes over, it is
therefore run through the recent readings. It must forecast them better, and raise no alarm.
"""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import Audit
from nextshot.algorithms.audit.jumps import Leap
from nextshot.algorithms.belief.guide import Guide
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.change_points import Alarm
from nextshot.algorithms.checks.history import ELAPSED, EVIDENCE, OUTDATED, SCORE
from nextshot.algorithms.numerics.arrays import Array, mean_and_sd
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.periodic import wrapped

_FASTER = 2.0  # times a guide's rate, at which its forecasts so far are no good
_SAME_MODE = 6.0  # sds
_AGREEMENT = 0.5  # sds between the means, and the log ratio of the sds


def follow_leap(regime: Regime, leap: Leap) -> bool:
    view, ledger = regime.viewpoint(), regime.ledger
    mean, blur = leap.before.copy(), np.zeros(len(leap.before))
    mean[leap.coordinate], blur[leap.coordinate] = leap.landing, leap.resolution
    belief = Gaussian(view.columns.model.space.inside(mean), view.factor).blurred(blur)
    guide = (regime.guide or Guide(view.model, belief, 0 * blur, True))._replace(belief=belief)
    if not _retrace(regime, guide, leap.start, leap.before):
        return False
    regime.score = leap.score  # the guide was told where to start, which must be paid for
    row, size = len(ledger.whole) + leap.start, leap.landing - leap.before[leap.coordinate]
    ledger.leaps = np.vstack([ledger.leaps[ledger.leaps[:, 0] < row], [row, leap.coordinate, size]])
    return True


def follow_audit(regime: Regime, audit: Audit) -> None:
    guide, ledger = regime.guide, regime.ledger
    ledger.leaps = audit.leaps
    moves = [any(each.flaw.moves for each in account.choices) for account in audit.accounts]
    if not (guide or audit.probabilities.dot(moves) > tuning.LIKELY):
        return
    wanted = Guide.of(audit)
    if not moves[0] and (_engine_agrees(regime, wanted.belief) or _engine_does_better(regime)):
        regime.guide = None
        return
    outrun = not guide or (wanted.rates > _FASTER * guide.rates).any()
    retraced = outrun and _take_over(regime, wanted, audit)
    # Designs made for too slow a drift are no use to a faster filter, so that cannot prove itself.
    engine = regime.rivals.leader
    only_faster = wanted.rates.any() and not wanted.rates[engine.model.drift.steady].any()
    if not retraced and (guide or (only_faster and audit.doubts and engine.gaussian)):
        regime.guide = wanted
    if outrun and regime.guide:
        ledger.outdate()
        regime.history.notes[: -tuning.RECENT_ROWS if retraced else None, OUTDATED] = 1.0


def _take_over(regime: Regime, wanted: Guide, audit: Audit) -> bool:
    history, model, view = regime.history, regime.rivals.leader.model, audit.view
    path, known = history.path(view.model, view.point)
    start = history.start_of(max(len(history) - tuning.RECENT_ROWS, int(known.argmax())))
    leaps = regime.ledger.leaps
    if len(leaps):
        start = history.start_of(max(start, int(leaps[-1, 0]) - len(regime.ledger.whole)))
    seconds = np.nansum(history.notes[start:, ELAPSED]) if wanted.timed else len(history.starts)
    blur = np.minimum(wanted._replace(timed=True).wander(model, seconds), audit.scene.reaches)
    mean = np.where(wanted.rates > 0, path[:, start], wanted.belief.mean)
    mean[model.drift.drifting] = path[model.drift.drifting, start]
    before, leapt = mean.copy(), leaps[:, 1].astype(int)
    before[leapt], mean[leapt] = path[leapt, start], wanted.belief.mean[leapt]
    belief = Gaussian(mean, wanted.belief.factor).blurred(blur)
    return _retrace(regime, wanted._replace(belief=belief), start, before)


def _retrace(regime: Regime, guide: Guide, start: int, before: Array) -> bool:
    """Makes the forecasts from that row on again, and keeps them and the guide if they are good."""
    history, alarm = regime.history, Alarm(regime.rivals.leader.model)
    redone, score = history.part(0, start), float(history.notes[start, SCORE])
    for readings, elapsed in history.updates(start):
        belief, row = guide.belief, len(redone)
        guide, step = guide.step(regime.filter, readings, elapsed, row)
        scores = float(history.notes[row, EVIDENCE]), score
        redone.add(readings, step.forecast, elapsed, scores, guide.model, belief)
        alarm.see(readings, step.forecast, regime.dispersion)
        score += step.log_evidence
    if not (score > regime.score and max(alarm.levels) < tuning.ALARM):
        return False
    regime.history, regime.alarms[guide.model] = redone, alarm
    regime.hand_to(guide, start, before)
    regime.score = score
    return True


def _engine_does_better(regime: Regime) -> bool:
    """At forecasting all the whole rows. Over a long run a guide's own errors add up."""
    ledger = regime.ledger
    if len(ledger.whole) < ledger.capacity // 2:
        return False
    then = ledger.whole.notes[0]
    return bool(regime.rivals.log_evidence - then[EVIDENCE] > regime.score - then[SCORE])


def _engine_agrees(regime: Regime, guide: Gaussian) -> bool:
    """In the mode that the guide is on. The engine may know of others, which must not be lost."""
    model, (points, weights) = regime.rivals.leader.model, regime.rivals.leader.sample(coarse=True)
    named = [index for index in model.formula_coordinates if index < len(model.space.names)]
    points = wrapped(points, guide.mean, model.space.periodic)
    offsets = ((points - guide.mean[:, None]) / guide.sds[:, None])[named]
    weights = weights * (np.abs(offsets) < _SAME_MODE).all(axis=0)
    if not weights.any():
        return False
    means, sds = mean_and_sd(offsets, weights / weights.sum())
    apart = np.maximum(np.abs(means), -np.log(sds * regime.dispersion**0.5))
    return bool((apart < _AGREEMENT).all())
