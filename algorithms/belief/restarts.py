"""Whether the system has changed so much that a fresh regime should take over.

One is fitted to the readings since the surprise began. It must fit them, predict them decisively
better than the old one did, and be at odds with earlier readings at the same settings. If it is
not, the formula is at fault there, and always was.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import SPARE_ROWS
from nextshot.algorithms.audit.ledger import corners
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.checks.history import EVIDENCE, SCORE
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, resample
from nextshot.algorithms.readings.rows import SETTINGS

_DRAWS = 32


def shortest_run(regime: Regime) -> int:
    """In rows: one that is sure to be long enough for a restart."""
    return 2 * (regime.rivals.leader.model.space.dimension + SPARE_ROWS)


def nats_needed(regime: Regime) -> float:
    """In a longer stream a fluke has more chances."""
    return max(tuning.DECISIVE, math.log(regime.rows) + tuning.ALARM + 1)


def starts_to_try(regime: Regime, lengths: list[int]) -> Iterator[int]:
    """Rows of the history, given the lengths of the runs that are suspect."""
    history, model, shortest = regime.history, regime.rivals.leader.model, shortest_run(regime)
    # A run may have begun before the change, so try its later half too, and a long one's end.
    lengths = [*lengths, (max(lengths) + 1) // 2, *[shortest] * (max(lengths) > 4 * shortest)]
    for start in dict.fromkeys(history.start_of(len(history) - length) for length in lengths):
        unknowns, later = model.space.dimension, len(history) - start
        # Without drift, the first few readings are put right by solving the window again.
        established = regime.rows - later >= (1 if model.drift else 4 * unknowns)
        enough = later >= unknowns + SPARE_ROWS and history.starts[-1] > start
        if established and enough and regime.ledger.revisits(history, start):
            yield start


def should_take_over(fresh: Regime, old: Regime, start: int) -> bool:
    tally = fresh.residuals(fresh.rivals.best).tally()
    if not old.would_accept(tally):
        return False
    # The old regime's noise may be as large as its few readings allow.
    freedom = old.rows - fresh.rows + SPARE_ROWS
    noise = max(old.dispersion, tally.fit) * freedom / special.chdtri(freedom, 0.999)

    def lead() -> float:
        gained = old.score - old.history.notes[start, SCORE]
        return float((fresh.rivals.log_evidence - gained) / (noise * nats_needed(old)))

    if lead() < 1:
        return False
    if not old.guide:
        old.rivals.leader.doubt()
        old.rivals.leader.catch_up()
        old.rivals.weigh()
    if lead() < 1 or not _contradicts_the_past(fresh, old, start):
        return False
    earlier = old.audit(old.viewpoint_before(start), until=start)
    return lead() >= (earlier.redundancy if earlier else 1.0)


def hand_over(old: Regime, fresh: Regime, start: int) -> float:
    """Returns the log evidence of the readings that stay with the old one."""
    junk = old.residuals(old.rivals.best).tally(slice(start)).junk if start else 0
    fresh.outliers = old.outliers + round(junk)
    fresh.ledger.box = corners(old.ledger.box, old.ledger.with_(old.history.part(0, start)))
    fresh.review()
    whole = start == len(old.history)
    return old.rivals.log_evidence if whole else float(old.history.notes[start, EVIDENCE])


def _contradicts_the_past(fresh: Regime, old: Regime, start: int) -> bool:
    engine, history = old.rivals.leader, old.history
    if old.guide or engine.model.drift:  # earlier readings are of earlier values anyway
        return True
    rows = old.ledger.with_(history.part(0, start)).rows
    low, high = corners(rows[:0, SETTINGS:], history.part(start))
    rows = rows[((low <= rows[:, SETTINGS:]) & (rows[:, SETTINGS:] <= high)).all(axis=1)]
    if not len(rows):
        return True
    before = old.viewpoint_before(start).point[:, None]
    points, weights = fresh.rivals.leader.sample(coarse=True)
    rows, draws = relaxed(rows, old.dispersion), points[:, resample(weights, _DRAWS, 0.5)]
    return (
        _fit(engine.model, before, rows) - _fit(fresh.rivals.leader.model, draws, rows)
        > tuning.SUSPICION
    )


def _fit(model: Model, points: Array, rows: Array) -> float:
    each = model.flat_log_likelihood(model.space.values(points[:, :, None]), rows, points.shape[1])
    return float(np.logaddexp.reduce(each.sum(axis=1))) - math.log(len(each))
