"""A stand-in for the experiment: one of a stream's models, with a known truth and its noise."""

from collections.abc import Mapping

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.drift import make_process
from nextshot.algorithms.models.model import compile_models, spans
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.validation import suggest


class SimulatedSystem:
    """What `truth` leaves out is drawn from the prior. A measurement takes `interval`, or 1 s."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        config: StreamConfig,
        seed: int = 0,
        model: str | None = None,
        truth: Mapping[str, float] | None = None,
    ) -> None:
        models = {each.name: each for each in compile_models(config)}
        self.model_name = model or next(iter(models))
        if self.model_name not in models:
            raise ConfigError(f"there is no model {model!r}; {suggest(model, models)}")
        self._config, self._model = config, models[self.model_name]
        self._usual = config.likelihood.usual(spans(list(models.values()))[0])
        self._rng = np.random.default_rng([seed, 2**32 - 1])  # apart from an estimator's streams
        space = self._model.space
        for name in truth or ():
            if name not in space.names:
                raise ConfigError(
                    f"{self.model_name!r} has no unknown {name!r}; {suggest(name, space.names)}"
                )
        drawn = space.values(space.draw(1, self._rng))
        self.truth = {name: float(drawn[name][0]) for name in space.priors} | dict(truth or {})
        self._walks = {
            name: (make_process(prior), self._rate(prior.drift))
            for name, prior in space.priors.items()
            if prior.drift
        }
        self._count = 0

    @np.errstate(all="ignore")
    def measure(self, settings: Mapping[str, float]) -> Measurement:
        config, model, rng = self._config, self._model, self._rng
        interval = config.interval or 1.0
        for name, (process, rate) in self._walks.items() if self._count else ():
            self.truth[name] = float(process.step(self.truth[name], interval, rate, rng.normal()))
        self._count += 1
        scope: Values = {
            name: np.array([value], dtype=float)
            for name, value in {**self.truth, **settings}.items()
        }
        scope |= model.space.fixed
        means = [float(each[0]) for each in model.respond(scope, (1,))]
        if not np.isfinite(means).all():
            raise ConfigError(
                f"the formula is undefined at {dict(settings)} for the truth {self.truth}"
            )
        learnt = float(np.ravel(scope[model.sigma_name])[0]) if model.sigma_name else None
        given, field = learnt or config.given or self._usual, model.likelihood.field
        value = {
            name: model.likelihood.draw(mean, given, rng)
            for name, mean in zip(model.channels, means, strict=True)
        }
        return Measurement(
            settings=dict(settings),
            value=value[SINGLE_CHANNEL] if model.channels == [SINGLE_CHANNEL] else value,
            **({field: given} if field and not config.sigma else {}),
            time=self._count * interval if self._walks else None,
        )

    def _rate(self, drift: float | tuple[float, float]) -> float:
        return (
            float(np.exp(self._rng.uniform(*np.log(drift)))) if isinstance(drift, tuple) else drift
        )
