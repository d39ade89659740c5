"""A stand-in for the experiment: one of a stream's models, with a known truth and its noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.drift import make_process
from nextshot.algorithms.models.knobs import Knobs
from nextshot.algorithms.models.model import compile_models, spans
from nextshot.algorithms.models.response import Response, compile_formulas
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.simulation.flaws import Flaws, Wander
from nextshot.algorithms.validation import quote, suggest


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
        self._count, self._knobs = 0, Knobs(config.settings)

    @np.errstate(all="ignore")
    def measure(self, settings: Mapping[str, Any], same_time: bool = False) -> Measurement:
        """If at the `same_time` as the last, it is one more point of a trace."""
        config, model, rng = self._config, self._model, self._rng
        settings, trace = self._with_given(settings), model.trace
        interval, moves = config.interval or 1.0, self._count and not same_time
        for name, (process, rate) in self._walks.items() if moves else ():
            self.truth[name] = float(process.step(self.truth[name], interval, rate, rng.normal()))
        for name, wander in self._wanders.items() if moves else ():
            self.truth[name] += wander.step(interval)
        self._count += not same_time
        scope: Values = {
            name: np.array([value], dtype=float)
            for name, value in (self.truth | self._knobs.numbered(settings)).items()
        }
        scope |= model.space.fixed
        if trace and trace.name not in settings:
            scope[trace.name], settings[trace.name] = trace.grid, trace.grid.tolist()
        means = np.array(np.broadcast_arrays(*self._respond(scope), *scope.values(), [0.0]))
        means = means[: len(model.channels)]
        if self._count - 1 in self._flaws.dark:  # what is left is the level that most settings give
            anywhere = {name: each.ravel() for name, each in model.probe_settings.items()}
            means[:] = [[np.nanmedian(each)] for each in self._respond(scope | anywhere)]
        if not np.isfinite(means).all():
            raise ConfigError(
                f"the formula is undefined at {quote(settings)} for the truth {self.truth}"
            )
        givens = [
            [config.stated(channel) or self._usual] * means.shape[1] if x is None else x.tolist()
            for channel, x in zip(model.channels, model.sigmas(scope, list(means)), strict=True)
        ]
        points = map(self._draw, means.T.tolist(), zip(*givens, strict=True))
        reads = [list(each) if len(each) > 1 else each[0] for each in zip(*points, strict=True)]
        parts, field = model.likelihood.parts(model.channels), model.likelihood.field
        return Measurement(
            settings=settings,
            value=reads[0] if parts == [SINGLE_CHANNEL] else dict(zip(parts, reads, strict=True)),
            **({field: givens[0][0]} if field and not config.sigma else {}),
            time=self._count * interval if self._walks or self._wanders else None,
        )

    def _with_given(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The instrument reports the settings that are not designed: here, at random."""
        along = self._model.config.trace
        missing = [name for name in self._config.settings if name not in (*settings, along)]
        if not missing:
            return dict(settings)
        drawn = self._knobs.columns(self._rng.random((len(self._knobs), 1)))
        return {**settings, **self._knobs.named({name: drawn[name].item() for name in missing})}

    def _respond(self, scope: Values) -> list[Array]:
        responses = self._true_formula or self._model.responses
        return [np.asarray(responses[channel](scope)) for channel in self._model.channels]

    def _draw(self, means: list[float], givens: Sequence[Any]) -> list[float]:
        likelihood, flaws, rng = self._model.likelihood, self._flaws, self._rng
        if flaws.scatter == 1 and not flaws.correlation:
            return likelihood.draw_all(means, givens, rng)
        noises = np.array(list(map(self._slow_noise, self._model.channels, means, givens)))
        if likelihood.normal:
            return list((means + flaws.scatter * noises).tolist())
        # Shot noise is always white, so the rest comes on top of it.
        moved = means + noises * (math.sqrt(flaws.scatter**2 - 1) or 1.0)
        return likelihood.draw_all(moved.tolist(), givens, rng)

    def _slow_noise(self, channel: str, mean: float, given: Any) -> float:
        likelihood, keep, rng = self._model.likelihood, self._flaws.correlation, self._rng
        last = self._noises.get(channel, rng.normal())
        noise = self._noises[channel] = keep * last + math.sqrt(1 - keep**2) * rng.normal()
        sigma, weight = (given, 1.0) if likelihood.scaled else (None, likelihood.weight(given))
        return noise * math.sqrt(likelihood.variance(mean, sigma, weight))

    def _compiled(self, text: str) -> Mapping[str, Response]:
        model = self._model
        with under_key("the true formula"):
            names = [*model.setting_names, *model.config.parameters]
            formulas = compile_formulas(text, names, replace(model.shorthands, along_a_trace=False))
            if len(formulas) != len(model.channels):
                raise ConfigError("this is only for a model with one channel, or a complex one")
            return dict(zip(model.channels, formulas.values(), strict=True))

    def _rate(self, drift: float | tuple[float, float]) -> float:
        return (
            float(np.exp(self._rng.uniform(*np.log(drift)))) if isinstance(drift, tuple) else drift
        )
