"""What a stream's readings come to: each model's posterior, and how well the best one fits."""

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.belief.widening import widened
from nextshot.algorithms.checks.residuals import Residuals, Tally
from nextshot.algorithms.numerics.arrays import Sample


class Verdict:
    """If `quick`, of the engines as they stand: one that has fallen behind does not catch up."""

    def __init__(self, regime: Regime, quick: bool = False) -> None:
        self._engines = regime.rivals.engines
        self.posteriors = [engine.posterior(quick) for engine in self._engines]
        evidences = [each.log_evidence for each in self.posteriors]
        self.best = int(regime.rivals.probabilities(evidences).argmax())
        recent = self.since_alarm = Tally()
        self.alarm = max(regime.alarms[self.best].suspects)
        if len(regime.history):
            found = regime.residuals(self.best, self.posteriors[self.best].sample)
            recent = found.tally()
            if self.alarm.nats >= tuning.ALARM:
                self.since_alarm = found.tally(slice(-self.alarm.rows, None))
        self.tally, self.outliers = regime.older.plus(recent), regime.outliers + round(recent.junk)
        # Error bars answer for all the readings behind them, and not only for the recent ones.
        self.overall, leader = self.tally, self._engines[self.best]
        if (held := leader.held_rows) is not None:
            sample, dispersion = self.posteriors[self.best].sample, regime.dispersion
            self.overall = Residuals.of_draws(leader.model, sample, held, dispersion).tally()
        self.dispersion = self.overall.dispersion()
        self.probabilities = regime.rivals.probabilities(evidences, self.dispersion)

    def quoted(self, index: int) -> Sample:
        """A model's posterior as users get it."""
        return widened(self._engines[index].model, self.posteriors[index], self.dispersion)
