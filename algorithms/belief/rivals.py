"""All of a stream's models side by side, each in its engine, weighed by their evidence."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nextshot.algorithms.engines.ars import ars_engine
from nextshot.algorithms.engines.auto import AutoEngine
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.population import PopulationEngine
from nextshot.algorithms.engines.rejection import RejectionEngine
from nextshot.algorithms.errors import under_key
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, normalise
from nextshot.algorithms.snapshots.state import Stateful

_ENGINES: dict[str, Callable[[Model, tuple[int, ...]], Engine]] = {
    "auto": AutoEngine,
    "rejection": RejectionEngine,
    "population": PopulationEngine,
    "ars": ars_engine,
}


class Rivals(Stateful):
    STATE = ("engines", "log_priors", "best", "log_evidence")

    def __init__(self, models: Sequence[Model], seed: tuple[int, ...]) -> None:
        self.engines: list[Engine] = []
        for index, model in enumerate(models):
            with under_key(f"models.{model.name}"):
                self.engines.append(_ENGINES[model.stream.engine](model, (*seed, index)))
        total = sum(model.config.weight for model in models)
        self.log_priors = [math.log(model.config.weight / total) for model in models]
        self.weigh()

    @property
    def leader(self) -> Engine:
        return self.engines[self.best]

    def weigh(self, best: int | None = None) -> None:
        """Brings `best` up to date, or sets it; and `log_evidence`, that of all models together."""
        if len(self.engines) == 1:
            self.best, self.log_evidence = 0, self.engines[0].log_evidence
        else:
            shares, self.log_evidence = normalise(self._scores())
            self.best = int(shares.argmax()) if best is None else best

    def probabilities(self, evidences: Sequence[float] = (), dispersion: float = 1.0) -> Array:
        """Noise with `dispersion` times its stated variance makes the evidence that much weaker."""
        return normalise(self._scores(evidences, dispersion))[0]

    def _scores(self, evidences: Sequence[float] = (), dispersion: float = 1.0) -> Array:
        evidences = evidences or [each.log_evidence for each in self.engines]
        return np.asarray(np.divide(evidences, dispersion) + self.log_priors)
