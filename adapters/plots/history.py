"""What a figure needs of a replay, kept in bounded memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from nextshot.adapters.journal.entries import Entry
from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import SINGLE_CHANNEL, Estimate, Measurement

Kept = TypeVar("Kept")
_MAX_ESTIMATES = 256
_MAX_READINGS = 4096
_MAX_DRIFTING_READINGS = 512  # each costs a prediction


class Thinned(Generic[Kept]):
    """Every n-th item of a stream, where n doubles whenever there would be too many."""

    def __init__(self, limit: int) -> None:
        self.items: list[Kept] = []
        self.offered = 0
        self.stride = 1
        self._limit = limit

    def wants_next(self) -> bool:
        """Counts one more item; if the answer is yes, `keep` it."""
        self.offered += 1
        return (self.offered - 1) % self.stride == 0

    def keep(self, item: Kept) -> None:
        self.items.append(item)
        if len(self.items) > self._limit:
            self.items, self.stride = self.items[::2], self.stride * 2


@dataclass(frozen=True)
class Reading:
    """One point of one channel."""

    number: int
    settings: dict[str, float]
    read: float
    given: float | None  # its shots or its sigma, unless that is learnt
    # Under drift the last belief says nothing of earlier readings, so each model's curve is kept.
    fits: dict[str, NDArray[np.float64]]


class History:
    """Watches a replay. A reset starts it afresh, as it does the belief."""

    def __init__(self, config: StreamConfig) -> None:
        self.drifts = config.drifts
        self.estimates = Thinned[Estimate](_MAX_ESTIMATES)
        self.readings: dict[str, Thinned[Reading]] = {}

    def __call__(self, entry: Entry, estimator: Estimator) -> None:
        if entry.command == "reset":
            self.estimates, self.readings = Thinned(_MAX_ESTIMATES), {}
        if entry.measurement is not None:
            if self.estimates.wants_next():
                self.estimates.keep(estimator.interim_estimate())
            self._add(entry.measurement, estimator)

    def _add(self, measurement: Measurement, estimator: Estimator) -> None:
        config, value, field = (
            estimator.config,
            measurement.value,
            estimator.config.likelihood.field,
        )
        stated = (getattr(measurement, field) if field else None) or config.given
        limit = _MAX_DRIFTING_READINGS if self.drifts else _MAX_READINGS
        for channel, values in (
            value if isinstance(value, dict) else {SINGLE_CHANNEL: value}
        ).items():
            kept = self.readings.setdefault(channel, Thinned(limit))
            givens = stated.get(channel) if isinstance(stated, dict) else stated
            for i in range(len(values) if isinstance(values, list) else 1):
                if not kept.wants_next():
                    continue
                settings = {name: _at(measurement.settings[name], i) for name in config.settings}
                at = {name: [each] for name, each in settings.items()}
                models = config.models if self.drifts else ()
                fits = {model: fit(estimator, at, channel, model)[:, 0] for model in models}
                given = _at(givens, i) if givens else None
                kept.keep(Reading(kept.offered, settings, _at(values, i), given, fits))


def fit(
    estimator: Estimator, settings: Mapping[str, Sequence[float]], channel: str, model: str
) -> NDArray[np.float64]:
    """Four rows: the curve's mean, low and high, and the noise's sd (NaN if the model has none)."""
    curve = estimator.predict(settings, model)[channel]
    noise = np.full(len(curve.mean), curve.noise_sd or np.nan)
    return np.array([curve.mean, curve.low, curve.high, noise], dtype=np.float64)


def _at(numbers: float | Sequence[float], index: int) -> float:
    return numbers[index] if isinstance(numbers, Sequence) else numbers
