"""All of a stream's hypotheses side by side, weighed by their evidence.

A model is one hypothesis, or one for each drift rate on a grid if that rate is to be learnt.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.engines.ars import ArsEngine
from nextshot.algorithms.engines.auto import AutoEngine
from nextshot.algorithms.engines.base import Engine, Forecast, Setup
from nextshot.algorithms.engines.population import PopulationEngine
from nextshot.algorithms.engines.rejection import RejectionEngine
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array, State, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.readings.rows import Readings

_ENGINES: dict[str, Callable[[Setup], Engine]] = {
    "auto": AutoEngine,
    "rejection": RejectionEngine,
    "population": PopulationEngine,
    "ars": ArsEngine,
}
_RATE_RATIO = 1.8  # between neighbours on the grid
_MOST_RATES = 25
_COMEBACK = 25.0  # nats; a wrong model gains so much in a row about once in e**25 tries
_STRIDE = 3.0  # nats that one row can add to a comeback, so that a new solution is not one


def rate_grids(model: Model) -> dict[str, list[float]]:
    """The rates to try for each drifting parameter: the centres of equal cells in log(rate)."""
    drifts = {name: prior.drift for name, prior in model.space.priors.items() if prior.drift}
    learnt = sum(isinstance(each, tuple) for each in drifts.values())
    if learnt > 2:
        raise ConfigError(
            "parameters: at most two drift rates can be learnt; give the others as numbers"
        )
    grids = {}
    for name, drift in drifts.items():
        if isinstance(drift, tuple):
            low, high = np.log(drift)
            cells = int(
                np.clip(
                    math.ceil((high - low) / math.log(_RATE_RATIO)), 3, _MOST_RATES ** (1 / learnt)
                )
            )
            grids[name] = np.exp(low + (high - low) * (np.arange(cells) + 0.5) / cells).tolist()
        else:
            grids[name] = [drift]
    return grids


class Rivals:
    def __init__(
        self,
        config: StreamConfig,
        models: Sequence[Model],
        seed: tuple[int, ...],
        starts: Sequence[Gaussian | None] | None = None,
    ) -> None:
        self.models = list(models)
        self.engines: list[Engine] = []
        self.owners: list[int] = []  # the index of each engine's model
        for index, model in enumerate(models):
            with under_key(f"models.{model.name}"):
                grids = rate_grids(model)
                for rates in itertools.product(*grids.values()):
                    start = starts[len(self.engines)] if starts else None
                    setup = Setup(
                        model, config, dict(zip(grids, rates, strict=True)), (*seed, index), start
                    )
                    self.engines.append(_ENGINES[config.engine](setup))
                    self.owners.append(index)
        self._credit = [0.0] * len(models)  # nats granted to a model that has come back
        self._gained = [0.0] * len(models)  # on the leader, lately
        self._weigh()

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        """What the leading hypothesis expected."""
        if len(self.engines) == 1:
            return self.leader.update(readings, elapsed)
        forecasts = [engine.update(readings, elapsed) for engine in self.engines]
        expected, before, best = (
            forecasts[self.engines.index(self.leader)],
            self._log_evidence,
            self.best,
        )
        self._weigh()
        gains = [now - then for now, then in zip(self._log_evidence, before, strict=True)]
        for index, gain in enumerate(gains):
            gained = self._gained[index] + min(gain - gains[best], _STRIDE * len(readings))
            self._gained[index] = max(gained, 0.0) if self.best == best else 0.0
            if self._gained[index] > _COMEBACK:
                # The system has changed in this model's favour: its old deficit is forgiven.
                self._credit[index] += self._scores[self.best] - self._scores[index]
                self._gained[index] = 0.0
                self._weigh()
        return expected

    def reconsider(self) -> None:
        for engine in self.engines:
            engine.reconsider()
        self._weigh()

    def of_model(self, index: int) -> list[Engine]:
        return [
            each for each, owner in zip(self.engines, self.owners, strict=True) if owner == index
        ]

    def evidences(self) -> list[float]:
        """The log evidence of each engine."""
        return [engine.log_evidence for engine in self.engines]

    def log_evidence(self, index: int) -> float:
        return self._log_evidence[index] if len(self.engines) > 1 else self.leader.log_evidence

    def probabilities(self, excess: float = 1.0) -> Array:
        """Noise with `excess` times its stated variance makes the evidence that much weaker."""
        return normalise(np.array(self._scores) / excess)[0]

    def state(self) -> State:
        engines = [engine.state() for engine in self.engines]
        return {"engines": engines, "credit": self._credit, "gained": self._gained}

    def load(self, state: State) -> None:
        for engine, saved in zip(self.engines, state["engines"], strict=True):
            engine.load(saved)
        self._credit, self._gained = state["credit"], state["gained"]
        self._weigh()

    def _weigh(self) -> None:
        self._log_evidence: list[float] = []
        self.champions: list[Engine] = []  # each model's engine with the most evidence
        for index in range(len(self.models)):
            engines = self.of_model(index)
            champion = max(engines, key=lambda engine: engine.log_evidence)
            mean = sum(
                math.exp(each.log_evidence - champion.log_evidence) for each in engines
            ) / len(engines)
            self._log_evidence.append(champion.log_evidence + math.log(mean))
            self.champions.append(champion)
        self._scores = [
            evidence + credit + math.log(model.config.weight)
            for evidence, credit, model in zip(
                self._log_evidence, self._credit, self.models, strict=True
            )
        ]
        self.best = self._scores.index(max(self._scores))
        self.leader = self.champions[self.best]
