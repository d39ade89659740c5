"""Designs that can prove the formula wrong: probes, placed where a missing term would show.

The best design dwells on a few settings, where the unknowns can mimic such a term and be biased by
it. A term's *leverage* is the variance that it could so add to the targets, over what they have. A
probe is worth the information that it gives on the terms, each by its leverage and by how much the
readings already suggest it.
"""

import numpy as np

from nextshot.algorithms.audit.scores import Scores
from nextshot.algorithms.audit.survey import Survey, leverages
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.design import utility
from nextshot.algorithms.design.contender import Aim, Contender
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import CHANNEL, SETTINGS, Readings

_MATTERS, _URGENT = 0.5, 4.0  # leverage
_MOST_LEVERAGE = 100.0
_MOST_SUSPICION = 4.0  # nats
_THRIFT = 0.5  # of its cost, that a probe saves if it narrows the targets as well as any


def could_be_wanted(survey: Survey | None, only_if_urgent: bool) -> bool:
    if not survey:
        return True
    suspicion = np.exp(np.clip(survey.suspicion, 0.0, _MOST_SUSPICION))
    urgent = survey.leverage * suspicion > _URGENT
    return bool(survey.leverage > _MATTERS and (urgent or not only_if_urgent))


class Probes:
    """False if no term could matter to the targets."""

    def __init__(self, regime: Regime, aim: Aim, contender: Contender, weight: float) -> None:
        self._view = view = regime.viewpoint()
        self._contender, self._weight, self._aim = contender, weight, aim
        self._leverage = self._suspicion = np.zeros(0)
        if not (view.columns.terms and len(regime.history)):
            return
        survey = regime.survey
        if not (survey and survey.model == view.model):
            survey = Survey.of(view, regime.ledger.with_(regime.history), regime.rows)
        self._suspicion = np.exp(np.clip(self._weigh(survey).log_factors, 0.0, _MOST_SUSPICION))
        if self and survey.until < regime.rows:
            self._weigh(survey.plus(view, regime.history, regime.rows))

    def __bool__(self) -> bool:
        return bool((self._leverage > _MATTERS).any())

    @property
    def are_urgent(self) -> bool:
        return bool((self._leverage * self._suspicion > _URGENT).any())

    @property
    def suspicion(self) -> float:
        """The largest log Bayes factor of a term that matters, or 0."""
        return float(np.log(self._suspicion[self._leverage > _MATTERS].max(initial=1.0)))

    def worth(self, settings: dict[str, Array], size: int) -> Array:
        gains, narrowing = self._gains(settings, size)
        weights = np.sqrt(np.minimum(self._leverage, _MOST_LEVERAGE)) * self._suspicion
        worth = weights.dot(np.log1p(gains))
        return np.asarray(worth / (1 - _THRIFT * narrowing / (np.fmax.reduce(narrowing) + 1e-300)))

    def untested(self, settings: dict[str, Array], size: int) -> Array:
        """The most that each would say of a term that matters, over all that is known of it."""
        return np.asarray(self._gains(settings, size)[0][self._leverage > _MATTERS].max(axis=0))

    def _weigh(self, survey: Survey) -> Scores:
        view, d = self._view, self._view.columns.dimension
        scores, matrix = survey.scores(view.columns, view.dispersion)
        self._unmimicked = (matrix[:, d:] - matrix[:, :d] @ scores.mimicry).T
        self._variances = scores.variances
        aimed = self._aim.coordinates if not self._aim.derived else np.arange(d)
        self._leverage = leverages(view, scores)[aimed].max(axis=0)
        return scores

    def _gains(self, settings: dict[str, Array], size: int) -> tuple[Array, Array]:
        """(terms, candidates); and how much each candidate narrows the targets."""
        view, contender, model = self._view, self._contender, self._view.columns.model
        rows = np.zeros((size, SETTINGS + len(settings)))
        rows[:, SETTINGS:] = np.hstack(list(settings.values()))
        gains, narrowing = np.zeros(size), np.zeros(size)
        for channel, outlook in enumerate(contender.outlooks(settings, size, self._weight)):
            rows[:, CHANNEL] = channel
            columns = view.columns.at(view.point[:, None], Readings(rows, flat=True))[1]
            linear = np.square(view.factor.T @ columns[: len(view.point)]).sum(axis=0)
            noise = model.likelihood.variance(outlook.mean, outlook.sigma, self._weight)
            noise = model.likelihood.tempered(noise + 0 * linear, self._weight) * view.dispersion
            # Where the belief spans a whole fringe, the slopes promise far more than there is.
            spread = np.square(outlook.deviations).dot(outlook.weights)
            trust = np.square(np.fmin((spread + noise / 100) / linear, 1.0))
            gains = gains + np.square(self._unmimicked @ columns) * trust / (noise + linear)
            narrowing = narrowing + utility.narrowing(outlook, contender.targets)
        return np.nan_to_num(gains * self._variances[:, None]), narrowing
