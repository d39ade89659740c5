"""What a stream's readings come to: each model's posterior, and how far the best one is trusted."""

from typing import Self

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.audit import Audit
from nextshot.algorithms.belief import allowance
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.belief.widening import widened
from nextshot.algorithms.checks.residuals import Residuals, Tally
from nextshot.algorithms.numerics.arrays import Sample
from nextshot.algorithms.numerics.gaussian import Gaussian

_LIKELY = 1e-3  # the chance below which error bars allow for excess scatter, and then for all of it


class Verdict:
    """If `quick`, of the engines as they stand: one that has fallen behind does not catch up. It
    then also takes over the audit of an `earlier` verdict, unless much has happened since."""

    audit: Audit | None

    def __init__(
        self, belief: Supervisor, quick: bool = False, earlier: Self | None = None
    ) -> None:
        regime = self._regime = belief.regime
        self._engines, self._idle = regime.rivals.engines, belief.blackout and belief.blackout.idle
        self.posteriors = [
            engine.posterior(quick or bool(regime.guide)) for engine in self._engines
        ]
        evidences = [each.log_evidence for each in self.posteriors]
        best = int(regime.rivals.probabilities(evidences).argmax())
        self.best = best = regime.guide.model if regime.guide else best
        recent = self.since_alarm = Tally()
        self.alarm, posterior = max(regime.alarms[best].suspects), self.posteriors[best]
        if len(regime.history):
            found = regime.residuals(best, posterior.sample)
            recent = found.tally()
            if self.alarm.nats >= tuning.ALARM:
                self.since_alarm = found.tally(slice(-self.alarm.rows, None))
        self.tally, self.outliers = regime.older.plus(recent), regime.outliers + round(recent.junk)
        # Error bars answer for all the readings behind them, and not only for the recent ones.
        self.overall, leader = self.tally, self._engines[best]
        if not regime.guide and (held := leader.held_rows) is not None:
            found = Residuals.of_draws(leader.model, posterior.sample, held, regime.dispersion)
            self.overall = found.tally()
        self.dispersion = self.overall.fit if self.overall.dispersion(_LIKELY) > 1 else 1.0

        view = regime.viewpoint(best, posterior)._replace(dispersion=self.dispersion)
        names, targets = leader.model.space.names, leader.model.stream.target
        wanted = tuple(names.index(name) for name in targets if name in names)
        self._occasion, self._audited_at = (regime, best, bool(regime.guide)), regime.rows
        self._borrowed = bool(quick and earlier and earlier._still_holds(self._occasion))
        if earlier and self._borrowed:
            self.audit, self._audited_at = earlier.audit, earlier._audited_at
        else:
            self.audit = regime.audit(view._replace(wanted=wanted))
        redundancy = self.audit.redundancy if self.audit else 1.0
        view = view._replace(dispersion=self.dispersion * redundancy)
        scans = not (belief.blackout or self._borrowed)
        self.leap = regime.leap(view, regime.shift(best)) if scans else None
        self._inflation = view.dispersion
        self.probabilities = regime.rivals.probabilities(evidences, self._inflation)
        if regime.guide and self.probabilities.argmax() != best:
            # As written, a rival with more freedom does better by mimicking the motion.
            evidences[best] = max(*evidences, regime.score)
            self.probabilities = regime.rivals.probabilities(evidences, self._inflation)

    def as_written(self, index: int) -> Sample:
        return widened(self._engines[index].model, self.posteriors[index], 1.0)

    def widened(self, index: int) -> Sample:
        """For the noise alone. The audit does better for the best model, if that is correlated."""
        times = self.dispersion if index == self.best else self._inflation
        return widened(self._engines[index].model, self.posteriors[index], times)

    def quoted(self, index: int) -> Sample:
        """A model's posterior as users get it."""
        model, guide = self._engines[index].model, self._regime.guide
        if index != self.best:
            return self.widened(index)
        sample = allowance.as_sample(guide.belief) if guide else self.widened(index)
        before = sample
        if self.audit and not (guide and self._borrowed):
            sample = allowance.over_accounts(self.audit, None if guide else sample)
        sample = allowance.with_leap(sample, self.leap)
        if self._idle:
            point = Gaussian(sample.points.dot(sample.weights), np.zeros((len(sample.points),) * 2))
            if guide:
                later = guide._replace(belief=point).after(model, self._idle)
            else:
                later = model.drift.diffuse(point, self._idle)
            sample = Sample(sample.points + (later.mean - point.mean)[:, None], sample.weights)
            sample = allowance.blurred(sample, later.factor)
        return sample if sample is before else model.space.confined(*sample)

    def _still_holds(self, occasion: tuple[Regime, int, bool]) -> bool:
        rows, then = self._regime.rows, self._audited_at
        return occasion == self._occasion and then <= rows < then + min(
            then / 10, tuning.RECENT_ROWS
        )
