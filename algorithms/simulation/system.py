"""A stand-in for the experiment: one of a stream's models, with a known truth and its noise."""

from collections.abc import Mapping

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.drift import Walk
from nextshot.algorithms.models.model import compile_models
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.validation import suggest

_USUAL_SHOTS = 100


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
            name: Walk.of(prior, self._rate(prior.drift))
            for name, prior in space.priors.items()
            if prior.drift
        }
        self._count = 0

    @np.errstate(all="ignore")
    def measure(self, settings: Mapping[str, float]) -> Measurement:
        config, model, rng = self._config, self._model, self._rng
        interval = config.interval or 1.0
        for name, walk in self._walks.items() if self._count else ():
            self.truth[name] = float(walk.step(self.truth[name], interval, rng.normal()))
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
        shots = config.shots or _USUAL_SHOTS
        sigma = (
            float(np.ravel(scope[config.sigma])[0])
            if isinstance(config.sigma, str)
            else config.sigma
        )
        stated = sigma or model.noise.usual_sigma
        value = {
            name: model.noise.draw(mean, stated, shots, rng)
            for name, mean in zip(model.channels, means, strict=True)
        }
        return Measurement(
            settings=dict(settings),
            value=value[SINGLE_CHANNEL] if model.channels == [SINGLE_CHANNEL] else value,
            shots=shots if config.noise == "binomial" else None,
            sigma=stated if config.noise == "gaussian" and sigma is None else None,
            time=self._count * interval if self._walks else None,
        )

    def _rate(self, drift: float | tuple[float, float]) -> float:
        return (
            float(np.exp(self._rng.uniform(*np.log(drift)))) if isinstance(drift, tuple) else drift
        )
