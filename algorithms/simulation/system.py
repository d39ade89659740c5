"""A stand-in for the experiment: one of a stream's models, with a known truth and its noise."""

import math
from collections.abc import Mapping

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.drift import make_process
from nextshot.algorithms.models.model import compile_models, spans
from nextshot.algorithms.models.response import Response
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.simulation.flaws import Flaws, Wander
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
        flaws: Flaws | None = None,
    ) -> None:
        self._flaws = flaws = flaws or Flaws()
        models = {each.name: each for each in compile_models(config)}
        self.model_name = model or next(iter(models))
        if self.model_name not in models:
            raise ConfigError(f"there is no model {model!r}; {suggest(model, models)}")
        self._config, self._model = config, models[self.model_name]
        self._usual = config.likelihood.usual(spans(list(models.values()))[0])
        self._rng = np.random.default_rng([seed, 2**32 - 1])  # apart from an estimator's streams
        space = self._model.space
        for name in (*(truth or ()), *flaws.moving):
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
        self._wanders = {name: Wander(flaws, name, self._rng) for name in flaws.moving}
        self._true_formula = self._compiled(flaws.formula) if flaws.formula else None
        self._noises: dict[str, float] = {}  # each channel's last, in sds
        self._count = 0

    @np.errstate(all="ignore")
    def measure(self, settings: Mapping[str, float], same_time: bool = False) -> Measurement:
        """If at the `same_time` as the last, it is one more point of a trace."""
        config, model, rng = self._config, self._model, self._rng
        interval, moves = config.interval or 1.0, self._count and not same_time
        for name, (process, rate) in self._walks.items() if moves else ():
            self.truth[name] = float(process.step(self.truth[name], interval, rate, rng.normal()))
        for name, wander in self._wanders.items() if moves else ():
            self.truth[name] += wander.step(interval)
        self._count += not same_time
        scope: Values = {
            name: np.array([value], dtype=float)
            for name, value in {**self.truth, **settings}.items()
        }
        scope |= model.space.fixed
        if self._count - 1 in self._flaws.dark:  # what is left is the level that most settings give
            anywhere = {name: each.ravel() for name, each in model.probe_settings.items()}
            means = [float(np.nanmedian(each)) for each in self._respond(scope | anywhere)]
        else:
            means = [each.item() for each in self._respond(scope)]
        if not np.isfinite(means).all():
            raise ConfigError(
                f"the formula is undefined at {dict(settings)} for the truth {self.truth}"
            )
        learnt = float(np.ravel(scope[model.sigma_name])[0]) if model.sigma_name else None
        given, field = learnt or config.given or self._usual, model.likelihood.field
        value = {
            name: self._draw(name, mean, given)
            for name, mean in zip(model.channels, means, strict=True)
        }
        return Measurement(
            settings=dict(settings),
            value=value[SINGLE_CHANNEL] if model.channels == [SINGLE_CHANNEL] else value,
            **({field: given} if field and not config.sigma else {}),
            time=self._count * interval if self._walks or self._wanders else None,
        )

    def _respond(self, scope: Values) -> list[Array]:
        responses = self._true_formula or self._model.responses
        return [np.asarray(responses[channel](scope)) for channel in self._model.channels]

    def _draw(self, channel: str, mean: float, given: float) -> float:
        likelihood, flaws, rng = self._model.likelihood, self._flaws, self._rng
        if flaws.scatter == 1 and not flaws.correlation:
            return likelihood.draw(mean, given, rng)
        last, keep = self._noises.get(channel, rng.normal()), flaws.correlation
        noise = self._noises[channel] = keep * last + math.sqrt(1 - keep**2) * rng.normal()
        noise *= math.sqrt(likelihood.variance(mean, None, likelihood.weight(given)))
        if likelihood.normal:
            return mean + flaws.scatter * noise
        # Shot noise is always white, so the rest comes on top of it.
        return likelihood.draw(mean + noise * (math.sqrt(flaws.scatter**2 - 1) or 1.0), given, rng)

    def _compiled(self, text: str) -> Mapping[str, Response]:
        model = self._model
        with under_key("the true formula"):
            if len(model.channels) > 1:
                raise ConfigError("this is only for a model with one channel")
            return {
                model.channels[0]: Formula(text, [*model.setting_names, *model.config.parameters])
            }

    def _rate(self, drift: float | tuple[float, float]) -> float:
        return (
            float(np.exp(self._rng.uniform(*np.log(drift)))) if isinstance(drift, tuple) else drift
        )
