"""Puts a design together: the settings by the chosen method, and whether to stop."""

from collections.abc import Callable, Sequence

import numpy as np

from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.config import StopConfig, StreamConfig
from nextshot.algorithms.design.cost import Cost
from nextshot.algorithms.design.guess import Guess
from nextshot.algorithms.design.knobs import PARENTS, Knobs
from nextshot.algorithms.design.optimiser import Optimiser
from nextshot.algorithms.design.stopping import budget_spent, goal_met
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import Design, Estimate
from nextshot.algorithms.models.model import Model, spans
from nextshot.algorithms.readings.rows import SETTINGS, WEIGHT, Readings
from nextshot.algorithms.snapshots.state import Stateful
from nextshot.algorithms.validation import suggest

_LOOK_BACK_EVERY = 3  # designs, while there is no signal


class Planner(Stateful):
    """Designs start from what was measured, not from what was asked, so asking changes nothing."""

    STATE = ("_parents", "_weight", "_spent")

    def __init__(self, config: StreamConfig, models: Sequence[Model], seed: int) -> None:
        _require_reachable_goals(config, models)
        self._config, self._seed, self._knobs = config, seed, Knobs(config.settings)
        probe = models[0].probe_settings
        self._cost = None if config.cost is None else Cost(config.cost, config, probe)
        self._guess = Guess(config, self._knobs, models) if config.guess else None
        self._optimiser = Optimiser(config, models, self._knobs, self._cost)
        self._first_weight = _expected_weight(config, models)
        self.reset()

    def reset(self) -> None:
        self._parents = np.tile((np.arange(PARENTS) + 0.5) / PARENTS, (len(self._knobs), 1))
        self._weight, self._spent = self._first_weight, 0.0

    def record(self, readings: Readings, count: int) -> None:
        row = readings.rows[-1]
        self._parents[:, count % PARENTS] = self._knobs.shares(row[SETTINGS:])
        if not (self._config.shots or isinstance(self._config.sigma, str)):
            self._weight = row[WEIGHT]
        if self._cost:
            self._spent += self._cost.of_readings(readings)

    def plan(self, belief: Supervisor, count: int, estimate: Callable[[], Estimate]) -> Design:
        config, regime, optimiser = self._config, belief.regime, self._optimiser
        context = self._parents, self._weight, count, self._seed
        stop, first = config.stop and budget_spent(config.stop, count, self._spent), None
        if config.stop and not stop and count and (stop := goal_met(config.stop, regime, estimate)):
            first = optimiser.test(regime, *context) if config.settings else None
            stop = None if first else stop
        if blackout := belief.blackout:
            if regime.rows and -count % _LOOK_BACK_EVERY < config.batch:
                first = optimiser.look_back(regime, blackout, *context[:3])
            regime = blackout.seeker
        designs: list[dict[str, float]] = [{}] * config.batch
        if self._guess:
            rng = np.random.default_rng([self._seed, count])
            designs = [self._guess.choose(regime, rng) for _ in designs]
        elif config.settings and not (first and config.batch == 1):
            designs = optimiser.choose(regime, *context)
        designs[0] = first or designs[0]
        return Design(
            settings=designs[0],
            shots=config.shots,
            count=count,
            batch=designs if config.batch > 1 else None,
            stop=stop,
        )


def _expected_weight(config: StreamConfig, models: Sequence[Model]) -> float:
    """Of the first row (see `Readings`)."""
    likelihood = config.likelihood
    given = config.given or likelihood.usual(spans(list(models))[0])
    return float(likelihood.weight(None if models[0].sigma_name else given))


def _require_reachable_goals(config: StreamConfig, models: Sequence[Model]) -> None:
    known = [name for model in models for name in (*model.space.names, *model.derived)]
    stop = config.stop or StopConfig()
    for key, names in (("target", config.target), ("stop.sd", list(stop.sd))):
        for name in names:
            if name not in known:
                hint = suggest(name, known)
                raise ConfigError(f"{key}: no model has the unknown {name!r}; {hint}")
    if stop.probability and len(models) < 2:
        raise ConfigError("stop.probability: this needs two or more models")
    if stop.cost and config.cost is None:
        raise ConfigError("stop.cost: a budget needs the stream to have a cost formula")
