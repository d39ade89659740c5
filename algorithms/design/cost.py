"""What measurements cost, such as seconds of lab time, by the stream's `cost` formula."""

from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.readings.rows import Readings


class Cost:
    def __init__(self, text: str, config: StreamConfig, probe: Values) -> None:
        self._names, self._has_shots = list(config.settings), config.likelihood.field == "shots"
        with under_key("cost"):
            self._formula = Formula(text, [*self._names, "shots"])
            costs = self._at(probe, config.shots or 1.0)
            if not np.all((costs > 0) & (costs < np.inf)):
                raise ConfigError("it must be above 0 for all settings; add the time between shots")

    def of_candidates(self, settings: Values, weight: float) -> Array:
        costs = np.ravel(self._at(settings, weight))
        return np.where(costs > 0, costs, np.inf)

    def of_readings(self, readings: Readings) -> float:
        """Each point of a trace is paid for, but its channels come together."""
        settings = dict(zip(self._names, readings.settings, strict=True))
        costs = self._at(settings, readings.weight) * (readings.channel == 0)
        return float(np.sum(costs, where=np.isfinite(costs)))

    def _at(self, settings: Values, weight: Any) -> Any:
        return self._formula({"shots": np.float64(weight if self._has_shots else 1.0), **settings})
