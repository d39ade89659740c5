"""The one object that live runs, recovery and replay all go through."""

import dataclasses
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from nextshot.algorithms.belief import summary
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.belief.supervisor import Belief
from nextshot.algorithms.checks import health
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design.planner import Planner
from nextshot.algorithms.errors import ConfigError, MeasurementError, SnapshotError
from nextshot.algorithms.messages import Design, Estimate, Measurement, ModelEstimate
from nextshot.algorithms.models.model import compile_models
from nextshot.algorithms.readings.clock import Clock
from nextshot.algorithms.readings.intake import Intake
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.snapshots import encoding as snapshot
from nextshot.algorithms.validation import parse, suggest

_PLAIN = {float, int, type(None)}
# Overflow and NaN are ordinary here: a formula may be undefined over part of its prior.
_quietly = np.errstate(all="ignore")


class Estimator:
    """One stream's belief. It depends on the config, the seed and the measurements alone."""

    @_quietly
    def __init__(self, config: StreamConfig) -> None:
        self.config = config
        self.seed = secrets.randbits(53) if config.seed is None else config.seed
        self._models = compile_models(config)
        self.channels = self._models[0].channels
        self._intake = Intake(config, self.channels, self._models[0].noise)
        self._planner = Planner(config, self._models, self.seed)
        self._drifts = config.drifts
        self.reset()

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """From one `[streams.NAME]` table. Raises ConfigError."""
        return cls(parse(StreamConfig, table, ConfigError))

    @_quietly
    def reset(self) -> None:
        """Back to the prior."""
        self.count = 0
        self._belief = Belief(self.config, self._models, self.seed)
        self._clock = Clock(self.config.interval)
        self._planner.reset()

    @_quietly
    def ask(self) -> Design:
        """The most useful next measurement."""
        return self._planner.plan(self._belief, self.count, self.estimate)

    def tell(
        self,
        settings: Mapping[str, Any],
        value: Any,
        *,
        shots: Any = None,
        sigma: Any = None,
        time: float | None = None,
    ) -> None:
        """Takes in one measurement. Raises MeasurementError, and then changes nothing."""
        given = {"settings": settings, "value": value, "shots": shots, "sigma": sigma, "time": time}
        self.absorb(parse(Measurement, _plain(given), MeasurementError))

    def check(self, measurement: Measurement) -> None:
        """Raises MeasurementError if the config refuses it. Safe to call from any thread."""
        self._intake.check(measurement)

    @_quietly
    def absorb(self, measurement: Measurement, arrived: float | None = None) -> None:
        """As `tell`. `arrived` is the clock for drift, failing a `time` and an `interval`."""
        readings = Readings(self._intake.rows(measurement))
        timeless = measurement.time is None and arrived is None and not self.config.interval
        if timeless and self._drifts:
            raise MeasurementError(
                "time: this is required for drift, as the stream has no interval"
            )
        self._belief.update(readings, self._clock.advance(measurement.time, arrived))
        self._planner.record(readings, self.count)
        self.count += 1

    @_quietly
    def estimate(self) -> Estimate:
        rivals = self._belief.rivals
        tally, outliers = self._belief.watch.assess(rivals.leader)
        excess = tally.excess()
        probabilities, models = rivals.probabilities(excess), {}
        for index, model in enumerate(self._models):
            engines = rivals.of_model(index)
            sample = summary.pooled_sample(engines, excess)
            parameters, derived = summary.parameters_and_derived(model, sample)
            models[model.name] = ModelEstimate(
                probability=probabilities[index],
                log_evidence=self._belief.log_past + rivals.log_evidence(index),
                log_bayes_factor=rivals.log_evidence(index) - rivals.log_evidence(rivals.best),
                parameters=parameters,
                derived=derived,
                drift=summary.learnt_rates(engines),
            )
            if index == rivals.best:
                report = health.report(self._belief, sample, tally, outliers)
        return Estimate(
            count=self.count, best_model=rivals.leader.model.name, models=models, health=report
        )

    @_quietly
    def predict(
        self, settings: Mapping[str, Sequence[float]], model: str | None = None
    ) -> dict[str, Curve]:
        """Each channel's fitted curve along these settings, under the best model or a named one."""
        rivals, names = self._belief.rivals, list(self.config.models)
        if model is not None and model not in names:
            raise ConfigError(f"there is no model {model!r}; {suggest(model, names)}")
        if set(settings) != set(self.config.settings):
            raise MeasurementError(
                f"settings: give a list for each of {list(self.config.settings)}"
            )
        index = rivals.best if model is None else names.index(model)
        sample = summary.pooled_sample(rivals.of_model(index), self._belief.watch.excess)
        columns = np.broadcast_arrays(
            *(np.atleast_1d(np.asarray(v, dtype=float)) for v in settings.values())
        )
        return summary.curves(
            self._models[index], sample, dict(zip(settings, columns, strict=True))
        )

    def snapshot(self) -> bytes:
        """What `restore` needs to carry on bit for bit, in the same release."""
        return snapshot.encode(
            {
                "fingerprint": self.config.fingerprint(),
                "seed": self.seed,
                "count": self.count,
                "clock": dataclasses.asdict(self._clock),
                "belief": self._belief.state(),
                "planner": self._planner.state(),
            }
        )

    @classmethod
    @_quietly
    def restore(cls, config: StreamConfig, data: bytes) -> Self:
        """Raises SnapshotError if `data` is damaged, or from another config or release."""
        state = snapshot.decode(data)
        if state["fingerprint"] != config.fingerprint():
            raise SnapshotError("the snapshot was made with another config")
        estimator = cls(config.model_copy(update={"seed": state["seed"]}))
        estimator.config, estimator.count = config, state["count"]
        try:
            estimator._clock = Clock(**state["clock"])
            estimator._belief.load(state["belief"])
            estimator._planner.load(state["planner"])
        except (KeyError, TypeError, ValueError) as error:
            raise SnapshotError(f"the snapshot does not fit this release ({error!r})") from error
        return estimator


def _plain(value: Any) -> Any:
    """numpy's numbers and arrays, as Python's."""
    if type(value) is dict or isinstance(value, Mapping):  # the first test is much the quicker
        return {key: v if type(v) in _PLAIN else _plain(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return [each.item() if isinstance(each, np.generic) else each for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
