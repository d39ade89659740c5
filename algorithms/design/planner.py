"""Everything about designs that a stream's config can ask for: targets, cost, batches, stopping."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nextshot.algorithms.arrays import Array, State, Values
from nextshot.algorithms.belief import Belief
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design.guess import Guess
from nextshot.algorithms.design.knobs import PARENTS, Knobs
from nextshot.algorithms.design.optimiser import Optimiser
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.messages import Design, Estimate, Measurement
from nextshot.algorithms.model import Model
from nextshot.algorithms.readings import SETTINGS, WEIGHT, Readings
from nextshot.algorithms.validation import suggest

_UNSAFE_TO_STOP = {"ambiguous", "lock_lost", "moving", "poor_fit"}


class Planner:
    def __init__(self, config: StreamConfig, models: Sequence[Model], seed: int) -> None:
        self._config, self._seed = config, seed
        known = [name for model in models for name in (*model.space.names, *model.derived)]
        for key, names in (
            ("target", config.target),
            ("stop.sd", config.stop.sd if config.stop else ()),
        ):
            for name in names:
                if name not in known:
                    raise ConfigError(
                        f"{key}: no model has the unknown {name!r}; {suggest(name, known)}"
                    )
        if config.stop and config.stop.probability and len(models) < 2:
            raise ConfigError("stop.probability: this needs two or more models")
        self._knobs = Knobs(config.settings)
        self._cost = self._compile_cost(models[0].probe_settings)
        self._guess = Guess(config, self._knobs, models) if config.guess else None
        self._optimiser = Optimiser(
            config, models, self._knobs, self._cost and self._cost_of_candidates
        )
        # Until a reading says how noisy it is, take the noise as a tenth of what the priors span.
        unknown = (models[0].noise.spans[0][1] / 10) ** -2 if config.noise == "gaussian" else 1.0
        self._first_weight = float(
            config.shots
            or (
                unknown
                if config.sigma is None
                else 1.0
                if isinstance(config.sigma, str)
                else config.sigma**-2
            )
        )
        self.reset()

    def reset(self) -> None:
        self._parents = np.tile((np.arange(PARENTS) + 0.5) / PARENTS, (len(self._knobs), 1))
        self._weight, self._spent = self._first_weight, 0.0

    def record(self, measurement: Measurement, readings: Readings, count: int) -> None:
        """Designs start from what was measured, not from what was asked, so asking changes nothing."""
        row = readings.rows[-1]
        self._parents[:, count % PARENTS] = self._knobs.shares(row[SETTINGS:])
        if not (self._config.shots or isinstance(self._config.sigma, str)):
            self._weight = row[WEIGHT]
        if self._cost:
            scope = {
                name: np.asarray(value, dtype=float) for name, value in measurement.settings.items()
            }
            shots = measurement.shots or self._config.shots or 1
            costs = np.asarray(self._cost({"shots": np.asarray(shots, dtype=float), **scope}))
            points = (
                readings.channel.size // len(np.unique(readings.channel))
                if not readings.single
                else 1
            )
            self._spent += float(np.nan_to_num(np.broadcast_to(costs, points)).sum())

    def plan(self, belief: Belief, count: int, estimate: Callable[[], Estimate]) -> Design:
        config = self._config
        designs: list[dict[str, float]] = [{}] * config.batch
        if self._guess:
            rng = np.random.default_rng([self._seed, count])
            designs = [self._guess.choose(belief.rivals.leader, rng) for _ in designs]
        elif self._knobs:
            designs = self._optimiser.choose(belief, self._parents, self._weight, count, self._seed)
        return Design(
            settings=designs[0],
            shots=config.shots,
            count=count,
            batch=designs if config.batch > 1 else None,
            stop=self._reason_to_stop(count, estimate) if config.stop else None,
        )

    def state(self) -> State:
        return {"parents": self._parents, "weight": self._weight, "spent": self._spent}

    def load(self, state: State) -> None:
        self._parents, self._weight, self._spent = state["parents"], state["weight"], state["spent"]

    def _compile_cost(self, probe: Values) -> Formula | None:
        config = self._config
        if config.cost is None:
            if config.stop and config.stop.cost:
                raise ConfigError("stop.cost: a budget needs the stream to have a cost formula")
            return None
        with under_key("cost"):
            cost = Formula(config.cost, [*config.settings, "shots"])
            costs = cost({"shots": np.float64(config.shots or 1), **probe})
            if not np.all((costs > 0) & (costs < np.inf)):
                raise ConfigError("it must be above 0 for all settings; add the time between shots")
        return cost

    def _cost_of_candidates(self, settings: dict[str, Array]) -> Any:
        assert self._cost
        shots = self._weight if self._config.noise == "binomial" else 1.0
        costs = np.ravel(self._cost({"shots": np.float64(shots), **settings}))
        return np.where(costs > 0, costs, np.inf)

    def _reason_to_stop(self, count: int, estimate: Callable[[], Estimate]) -> str | None:
        stop = self._config.stop
        assert stop
        if stop.measurements and count >= stop.measurements:
            return f"the budget of {stop.measurements} measurements is spent"
        if stop.cost and self._spent >= stop.cost:
            return f"the budget of {stop.cost:g} in cost is spent"
        if not (count and (stop.sd or stop.probability)):
            return None
        now = estimate()
        best = now.models[now.best_model]
        if any(warning.code in _UNSAFE_TO_STOP for warning in now.health.warnings):
            return None
        if stop.probability and best.probability >= stop.probability:
            return f"the model {now.best_model} has a probability above {stop.probability:g}"
        found = {**best.parameters, **best.derived}
        if stop.sd and all(name in found and found[name].sd <= sd for name, sd in stop.sd.items()):
            return f"the sd of {', '.join(stop.sd)} is down to its target"
        return None
