"""Puts a design together: the settings by the chosen method, and whether to stop."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.config import StopConfig, StreamConfig
from nextshot.algorithms.design.choices import Choices
from nextshot.algorithms.design.guess import Guess
from nextshot.algorithms.design.knobs import PARENTS
from nextshot.algorithms.design.optimiser import Occasion, Optimiser
from nextshot.algorithms.design.rules import Rules
from nextshot.algorithms.design.stopping import budget_spent, goal_met
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.messages import Design, Estimate
from nextshot.algorithms.models.model import Model, spans
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.readings.rows import SETTINGS, WEIGHT, Readings
from nextshot.algorithms.snapshots.state import Stateful
from nextshot.algorithms.validation import suggest

_LOOK_BACK_EVERY = 3  # designs, while there is no signal


class Planner(Stateful):
    """Designs start from what was measured, not from what was asked, so asking changes nothing."""

    STATE = ("_parents", "_weight", "_spent", "_last", "_left_out", "_missed")

    def __init__(
        self, config: StreamConfig, models: Sequence[Model], keep: list[Formula], seed: int
    ) -> None:
        _require_reachable_goals(config, models)
        self._config, self._seed, self._rules = config, seed, Rules(config, models, keep)
        self._models = {model.name: model for model in models}
        self._knobs, self._cost = self._rules.knobs, self._rules.cost
        self._plain_choices = Choices(self._rules, [], {}) if self._rules.are_plain else None
        self._guess = Guess(config, self._rules, models) if config.guess else None
        self._optimiser = Optimiser(config, models, len(self._rules.free))
        self._first_weight = _expected_weight(config, models)
        self._weight_is_known = bool(config.shots or models[0].sigma_name or models[0].noise)
        self.reset()

    def reset(self) -> None:
        self._parents = np.tile((np.arange(PARENTS) + 0.5) / PARENTS, (len(self._knobs), 1))
        self._weight, self._spent = self._first_weight, 0.0
        self._last: list[list[float]] = []  # as `Choices` takes it
        self._left_out, self._missed = 0, False  # measurements, and whether the last was one

    def record(self, readings: Readings, count: int) -> None:
        row = readings.rows[-1]
        self._parents[:, count % PARENTS] = self._knobs.shares(row[SETTINGS:])
        if not self._weight_is_known:
            self._weight = row[WEIGHT]
        if self._cost:
            earlier = self._last[0] if self._last else readings.rows[0][SETTINGS:]
            self._spent += self._cost.of_readings(readings, earlier)
        self._last, self._missed = [list(row[SETTINGS:])] * 3, False
        if not readings.single:
            self._last[1:] = (
                [float(end(x)) for x in readings.settings] for end in (np.min, np.max)
            )

    def moved_to(self, settings: list[float], alone: bool) -> None:
        """By a point that was left out; `alone` if all of its measurement was."""
        self._last = [settings, *([settings] * 2 if alone else self._last[1:])]
        self._left_out, self._missed = self._left_out + alone, alone

    def plan(self, belief: Supervisor, count: int, estimate: Callable[[], Estimate]) -> Design:
        config, regime, rules = self._config, belief.regime, self._rules
        choices = self._plain_choices or Choices(rules, self._last, self._means(estimate))
        now = Occasion(choices, self._parents, self._weight, count, count + self._seed % 1_000_003)
        stop, first = (
            config.stop and budget_spent(config.stop, count + self._left_out, self._spent),
            None,
        )
        obstacle = choices.obstacle(now.parents, now.turn)
        can_choose = bool(rules.free and not obstacle)
        if config.stop and not stop and count and (stop := goal_met(config.stop, regime, estimate)):
            first = self._optimiser.test(regime, now) if can_choose else None
            stop = None if first else stop
        if obstacle:
            return Design(settings={}, count=count, stop=stop, paused=True, reason=obstacle)
        if blackout := belief.blackout:
            if can_choose and regime.rows and -count % _LOOK_BACK_EVERY < config.batch:
                first = self._optimiser.look_back(regime, blackout, now)
            regime = blackout.seeker
        if self._missed and can_choose:  # the belief is as it was, and so would the design be
            first = choices.anywhere(np.random.default_rng([self._seed, count, self._left_out]))
        designs = list(map(choices.published, self._batch(regime, now, first)))
        return Design(
            settings=designs[0],
            shots=config.shots,
            count=count,
            batch=designs if config.batch > 1 else None,
            stop=stop,
        )

    def nearest(
        self, wanted: Mapping[str, float], count: int, estimate: Callable[[], Estimate]
    ) -> Design:
        choices = self._plain_choices or Choices(self._rules, self._last, self._means(estimate))
        if obstacle := choices.obstacle(self._parents, count):
            return Design(settings={}, count=count, paused=True, reason=obstacle)
        return Design(settings=choices.published(choices.nearest(wanted, count)), count=count)

    def _batch(
        self, regime: Regime, now: Occasion, first: dict[str, float] | None
    ) -> list[dict[str, float]]:
        """It is cut short where the limits leave no way on."""
        if self._rules.free and not self._guess:
            return self._optimiser.choose(regime, now, first)
        rng, choices = np.random.default_rng([self._seed, now.count]), now.choices
        designs = [first] if first else []
        while len(designs) < self._config.batch:
            choices = choices.after(designs[-1]) if designs else choices
            if designs and choices.obstacle(now.parents, now.turn):
                break
            wanted = self._guess.choose(regime, rng) if self._guess else {}
            designs.append(choices.nearest(wanted, now.turn) if self._config.settings else {})
        return designs

    def _means(self, estimate: Callable[[], Estimate]) -> Values:
        """Those that the user is quoted, so that a limit holds for the figures that they see."""
        if not self._rules.quantities:
            return {}
        found = estimate()
        best, fixed = found.models[found.best_model], self._models[found.best_model].space.fixed
        means = {name: np.float64(x.mean) for name, x in (best.parameters | best.derived).items()}
        return dict.fromkeys(self._rules.quantities, np.float64(np.nan)) | fixed | means


def _expected_weight(config: StreamConfig, models: Sequence[Model]) -> float:
    """Of the first row (see `Readings`)."""
    likelihood, model = config.likelihood, models[0]
    given = config.stated(model.channels[0]) or likelihood.usual(spans(list(models))[0])
    return float(likelihood.weight(None if model.sigma_name or model.noise else given))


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
