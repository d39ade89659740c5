"""A compiled filter on simulated experiments, beside the default engine on the same truths."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nextshot.adapters.compiler.library import Filter
from nextshot.algorithms.compiled.plan import Plan
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.simulation import SimulatedSystem

JUDGED_AFTER = (100, 200, 300)  # readings
LOST_BEYOND = 5.0  # sds
_TIMED_SECONDS = 0.05  # at the least, as Windows counts processor time in steps of 16 ms


class Score(NamedTuple):
    errors: dict[str, float]  # each unknown's median
    covered: float  # the share of the errors that are within 1.96 of their own sds
    lost: float  # the share of the estimates in which some error is beyond `LOST_BEYOND`
    seconds: float  # of processor time, for one design and one update


class _Compiled:
    def __init__(self, plan: Plan, seed: int) -> None:
        self._plan = plan
        self._seed = seed
        self._filter = Filter(plan)
        self._filter.start(seed)
        self._readings: list[list[float]] = []

    def run(self, system: SimulatedSystem, readings: int) -> None:
        plan = self._plan
        for _ in range(readings):
            settings = self._filter.ask()
            design = dict(zip(plan.config.settings, settings, strict=True))
            read = system.measure(plan.model.knobs.named(design)).value
            values = [read[x] for x in plan.channels] if isinstance(read, dict) else [read]
            # The simulated system does not drift before its first measurement.
            seconds = (plan.config.interval or 1.0) if self._readings else 0.0
            reading = np.hstack([settings, values, np.zeros(len(values)), seconds]).tolist()
            if self._filter.tell(reading):
                raise MeasurementError(f"the filter refused the simulated reading {read}")
            self._readings.append(reading)

    def estimate(self) -> tuple[Array, Array]:
        return self._filter.estimate()

    def step_seconds(self) -> float:
        spent = 0.0
        steps = 0
        while spent < _TIMED_SECONDS:
            spent += self._filter.time_steps(self._readings, self._seed)
            steps += len(self._readings)
        return spent / steps


class _Default:
    def __init__(self, plan: Plan, seed: int) -> None:
        self._plan = plan
        changes = {"seed": seed, "engine": "auto", "stop": None}
        self._estimator = Estimator(plan.config.model_copy(update=changes))
        self._spent = 0.0

    def run(self, system: SimulatedSystem, readings: int) -> None:
        for _ in range(readings):
            self._spent -= time.process_time()
            settings = self._estimator.ask().settings
            self._spent += time.process_time()
            measurement = system.measure(settings)
            self._spent -= time.process_time()
            self._estimator.absorb(measurement)
            self._spent += time.process_time()

    def estimate(self) -> tuple[Array, Array]:
        found = self._estimator.estimate().models[self._plan.model.name].parameters
        summaries = [found[name] for name in self._plan.priors]
        return np.array([x.mean for x in summaries]), np.array([x.sd for x in summaries])

    def step_seconds(self) -> float:
        return self._spent / self._estimator.count


def compare(plan: Plan, trials: int, start: Mapping[str, Array] | None) -> dict[str, Score]:
    """Truths are drawn from the prior, or from `start`, which the default engine cannot use."""
    scores = {"compiled": _score(_Compiled, plan, trials, start)}
    if start is None:
        scores["default engine"] = _score(_Default, plan, trials, start)
    return scores


def _score(
    kind: type[_Compiled | _Default], plan: Plan, trials: int, start: Mapping[str, Array] | None
) -> Score:
    errors = []
    sds = []
    seconds = []
    for trial in range(trials):
        truth = {x: float(start[x][trial % len(start[x])]) for x in plan.priors} if start else None
        system = SimulatedSystem(plan.config, trial, truth=truth)
        contender = kind(plan, trial)
        for readings in np.diff([0, *JUDGED_AFTER]):
            contender.run(system, readings)
            mean, sd = contender.estimate()
            errors.append(_errors(plan, mean, system.truth))
            sds.append(sd)
        seconds.append(contender.step_seconds())
    in_sds = np.array(errors) / sds
    return Score(
        errors=dict(zip(plan.priors, np.median(errors, axis=0).tolist(), strict=True)),
        covered=float(np.mean(in_sds < 1.96)),
        lost=float(np.mean(~(in_sds < LOST_BEYOND).all(axis=1))),
        seconds=float(np.mean(seconds)),
    )


def _errors(plan: Plan, means: Array, truth: Mapping[str, float]) -> list[float]:
    errors = []
    for mean, (name, coordinate) in zip(means, plan.coordinates.items(), strict=True):
        error = abs(mean - truth[name])
        if coordinate.is_periodic:
            period = coordinate.high - coordinate.low
            error = min(error % period, -error % period)
        errors.append(error)
    return errors
