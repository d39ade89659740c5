"""Designs that test the config: when one is due, and of which kind.

The best design is blind to some jumps, to some faults of the formula, and to its own sensitivity.
A share of the designs, `checks`, is spent on those in turn.
"""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design import utility
from nextshot.algorithms.design.contender import Aim, Contender
from nextshot.algorithms.design.gauging import gauge
from nextshot.algorithms.design.probes import Probes, could_be_wanted
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.numerics.arrays import Array

_HINT = 1.0  # nats for a missing term, from which probes come every few designs
_EAGER = 5  # one design in so many, then
_SELDOM = 4  # one probe in so many is made, while no term has much leverage
_THRIFT = 0.2  # how much more a check is worth if it also narrows the targets as well as any


class Checks:
    def __init__(self, config: StreamConfig) -> None:
        for_jumps = tuning.FOR_JUMPS_IF_DRIFTING if config.drifts else tuning.FOR_JUMPS
        self._batch = config.batch
        self._jump_period, self._probe_period = (
            round(min(1 / (share * config.checks), 1e9)) if config.checks else 0
            for share in (for_jumps, 1 - for_jumps)
        )

    def __bool__(self) -> bool:
        return bool(self._probe_period)

    def due(
        self, regime: Regime, leader: Contender, aim: Aim, weight: float, count: int, turn: int
    ) -> Score | None:
        """What the next design is to be chosen by, if it is a check."""
        alarm, unease = regime.alarm.levels
        if leader.exploring and alarm < tuning.ALARM:
            return None
        period = self._jump_period if unease < tuning.SUSPICION + 1 else 2
        if alarm >= tuning.SUSPICION or self._comes_round(period, count):
            return _for_a_jump(leader, weight, turn, calm=alarm < tuning.SUSPICION)

        period, survey = self._probe_period, regime.survey
        routine = self._comes_round(period, count + period // 2)
        hinted = survey and _HINT < survey.suspicion < tuning.DECISIVE
        extra = period and hinted and self._comes_round(_EAGER, count + 1)
        in_turn = routine and count // period % _SELDOM == 0
        # Probes are dear to work out, and the last survey often shows that none would be made.
        if (routine or extra) and could_be_wanted(survey, only_if_urgent=not (in_turn or extra)):
            probes = Probes(regime, aim, leader, weight)
            wanted = in_turn or (routine and probes.are_urgent)
            if probes and (wanted or (extra and probes.suspicion > _HINT)):
                return probes.worth
        if routine and count // period % 2:
            return gauge(leader, aim, regime.history.rows, weight)
        return None

    def _comes_round(self, period: int, count: int) -> bool:
        return bool(period) and -count % period < self._batch


def _for_a_jump(contender: Contender, weight: float, turn: int, calm: bool) -> Score:
    """While `calm`, a check that also narrows the targets is preferred."""
    model, changed = contender.model, contender.changed(turn)
    values = model.space.values(changed)

    def score(settings: Columns, size: int) -> Array:
        others = model.respond(values | settings, (size, changed.shape[1]))
        outlooks = contender.outlooks(settings, size, weight)
        pairs = zip(outlooks, others, strict=True)
        exposure: Array = np.sum(
            [utility.exposure(*p, model.likelihood, weight) for p in pairs], axis=0
        )
        if not calm:
            return exposure
        narrowing = sum(utility.narrowing(each, contender.targets) for each in outlooks)
        return np.asarray(exposure * (1 + _THRIFT * narrowing / np.fmax.reduce(narrowing)))

    return score
