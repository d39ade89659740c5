"""What adaptive designs buy: simulated experiments, run once adaptively and once as a sweep.

Both runs of a trial meet the same system and use the same estimator, so only the choice of
settings differs. The sweep visits the ranges in a scrambled Halton order. Its first n points are
then an even cover for every n, without the aliasing of a coarse regular grid, which would
flatter the adaptive run.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean, median
from typing import Literal

import numpy as np
from scipy.stats import binom, qmc

from nextshot.algorithms.config import SettingConfig, StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Summary
from nextshot.algorithms.models.model import Model, compile_models
from nextshot.algorithms.simulation.flaws import Flaws
from nextshot.algorithms.simulation.system import SimulatedSystem

Strategy = Literal["adaptive", "sweep"]

_FAR_OFF = 4.0  # sds
_HARMLESS = {"at_edge", "outliers"}


@dataclass(frozen=True)
class Score:
    """How one run stands after `count` measurements, judged under the true model."""

    strategy: Strategy
    count: int
    model: str
    found_model: bool
    errors: dict[str, float]
    covered: dict[str, bool]
    far_off: frozenset[str] = frozenset()  # by over 4 sd
    warnings: frozenset[str] = frozenset()  # the codes that cast doubt on the figures
    # On the last score of an adaptive run: how it stood when `stop` was first announced.
    at_stop: "Score | None" = None


@dataclass(frozen=True)
class Figures:
    """One quantity, over the trials in which its model was the true one."""

    trials: int
    median_error: float
    coverage: float
    warned: float = 0.0
    misled: float = 0.0  # far off, with no warning


def run_trials(
    config: StreamConfig,
    trials: int,
    measurements: int,
    seed: int = 0,
    model: str | None = None,
    truth: Mapping[str, float] | None = None,
    flaws: Flaws | None = None,
    spread: Callable[[Callable[[int], list[Score]], range], Iterator[list[Score]]] = map,
) -> Iterator[list[Score]]:
    """The scores of one trial after another. A run goes on after its `stop`.

    With no `model`, `truth` or `flaws`, the models take turns at being the true one. `spread`
    takes the place of `map`, to run trials side by side.
    """
    selection = Estimator(config).intake.selection
    # A simulated instrument has no fields of its own to select by.
    keep = [each.text for each in selection.conditions if each.names.isdisjoint(selection.fields)]
    config = config.model_copy(update={"keep": keep})
    return spread(partial(_trial, config, measurements, seed, model, truth, flaws), range(trials))


def _trial(
    config: StreamConfig,
    measurements: int,
    seed: int,
    model: str | None,
    truth: Mapping[str, float] | None,
    flaws: Flaws | None,
    trial: int,
) -> list[Score]:
    models = {each.name: each for each in compile_models(config)}
    strategies: list[Strategy] = ["adaptive", "sweep"] if config.settings else ["adaptive"]
    seeds = np.random.SeedSequence([seed, trial]).generate_state(3).tolist()
    true_model = model if model or truth or flaws else list(models)[trial % len(models)]
    counts = checkpoints(measurements)
    scores = []
    for strategy in strategies:
        system = SimulatedSystem(config, seeds[0], true_model, truth, flaws)
        estimator = Estimator(config.model_copy(update={"seed": seeds[1]}))
        score = partial(_score, strategy, estimator, system, models[system.model_name])
        plan = sweep(config.settings, seeds[2])
        at_stop = None
        for count in range(1, measurements + 1):
            design = estimator.ask() if strategy == "adaptive" else estimator.nearest(next(plan))
            if design.paused:
                raise ConfigError(f"after {count - 1} measurements, {design.reason}")
            if design.stop and not at_stop:
                at_stop = score(count - 1)
            estimator.absorb(system.measure(design.settings))
            if count in counts:
                scores.append(score(count))
        if strategy == "adaptive" and not at_stop and config.stop and estimator.ask().stop:
            at_stop = scores[-1]
        scores[-1] = replace(scores[-1], at_stop=at_stop)
    return scores


def checkpoints(measurements: int) -> list[int]:
    """10, 20, 50, 100 and so on, and the end."""
    rounds = (lead * 10**power for power in range(1, len(str(measurements))) for lead in (1, 2, 5))
    return [*(count for count in rounds if count < measurements), measurements]


def sweep(settings: Mapping[str, SettingConfig], seed: int) -> Iterator[dict[str, float]]:
    sequence = qmc.Halton(len(settings), seed=seed)
    while True:
        for shares in sequence.random(64).tolist():
            pairs = zip(settings.items(), shares, strict=True)
            yield {name: _setting_at(share, setting) for (name, setting), share in pairs}


def summarise(
    scores: Sequence[Score],
) -> dict[tuple[str, str], dict[int, dict[Strategy, Figures]]]:
    """By model and quantity, then by count, then by strategy."""
    groups: dict[tuple[str, str, int, Strategy], list[Score]] = {}
    for score in scores:
        for name in score.errors:
            groups.setdefault((score.model, name, score.count, score.strategy), []).append(score)
    table: dict[tuple[str, str], dict[int, dict[Strategy, Figures]]] = {}
    for (model, name, count, strategy), group in groups.items():
        table.setdefault((model, name), {}).setdefault(count, {})[strategy] = Figures(
            trials=len(group),
            median_error=median(each.errors[name] for each in group),
            coverage=fmean(each.covered[name] for each in group),
            warned=fmean(bool(each.warnings) for each in group),
            misled=fmean(name in each.far_off and not each.warnings for each in group),
        )
    return table


def measurements_to_match(by_count: Mapping[int, Mapping[Strategy, Figures]]) -> float | None:
    """From how many on the adaptive error is within the sweep's last one; None if it ends above."""
    counts = sorted(by_count)
    errors = [by_count[count]["adaptive"].median_error for count in counts]
    goal = by_count[counts[-1]]["sweep"].median_error
    if errors[-1] > goal:
        return None
    above = [index for index, error in enumerate(errors) if error > goal]
    if not above:
        return counts[0]
    at = above[-1]
    ends = np.log(np.fmax([errors[at + 1], goal, errors[at]], 1e-300))
    return float(np.exp(np.interp(ends[1], ends[::2], np.log([counts[at + 1], counts[at]]))))


def lowest_honest_coverage(trials: int) -> float:
    """True 95% intervals cover less often than this, by chance, in under one study of 40."""
    return float(binom.ppf(0.025, trials, 0.95)) / trials


def true_values(model: Model, truth: Mapping[str, float]) -> dict[str, float]:
    """`truth` with the fixed values and the derived quantities."""
    priors = model.config.parameters
    values = {name: each.fixed for name, each in priors.items() if each.fixed is not None}
    values |= truth
    scope = {name: np.float64(value) for name, value in values.items()}
    with np.errstate(all="ignore"):
        return values | {name: float(formula(scope)) for name, formula in model.derived.items()}


def _score(
    strategy: Strategy, estimator: Estimator, system: SimulatedSystem, model: Model, count: int
) -> Score:
    estimate, truth = estimator.estimate(), true_values(model, system.truth)
    belief = estimate.models[model.name]
    errors, covered, far_off = {}, {}, set[str]()
    for name, summary in (belief.parameters | belief.derived).items():
        if name in (estimator.config.target or [name]) and math.isfinite(truth[name]):
            value = _nearest_alias(truth[name], summary, name, model)
            errors[name] = abs(summary.mean - value)
            covered[name] = summary.low <= value <= summary.high
            far_off |= {name} if errors[name] > _FAR_OFF * summary.sd else set()
    warnings = frozenset(each.code for each in estimate.health.warnings) - _HARMLESS
    found_model = estimate.best_model == model.name
    return Score(
        strategy,
        count,
        model.name,
        found_model,
        errors,
        covered,
        frozenset(far_off),
        warnings,
    )


def _nearest_alias(value: float, summary: Summary, name: str, model: Model) -> float:
    """A phase of π is not missed by an estimate of -π."""
    axis = dict(zip(model.space.names, model.space.axes, strict=False)).get(name)
    ends = model.config.parameters[name].uniform if axis and axis.periodic else None
    if ends is None:
        return value
    return summary.mean + math.remainder(value - summary.mean, ends[1] - ends[0])


def _setting_at(share: float, setting: SettingConfig) -> float:
    if setting.values:
        return sorted(setting.numbers)[int(share * len(setting.values))]
    low, high = setting.bounds
    steps = math.floor((high - low) / setting.step + 1e-9) if setting.step else 0
    if setting.scale == "log":
        value = float(low * (high / low) ** share)
        index = min(round((value - low) / setting.step), steps) if setting.step else 0
    else:
        value, index = low + (high - low) * share, int(share * (steps + 1))
    return min(low + index * setting.step if setting.step else value, high)
