"""One model, compiled and checked: what it predicts, and how likely readings are under it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms import syntax
from nextshot.algorithms.config import ModelConfig, ParameterConfig, StreamConfig, stem_of
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula, require_name
from nextshot.algorithms.models import probing, response
from nextshot.algorithms.models.catalogue import expand
from nextshot.algorithms.models.components import Components
from nextshot.algorithms.models.derivatives import Derivatives
from nextshot.algorithms.models.drift import Drift
from nextshot.algorithms.models.knobs import Knobs
from nextshot.algorithms.models.likelihoods.base import Span
from nextshot.algorithms.models.marginalised import Marginalised
from nextshot.algorithms.models.noise import MEAN, NoiseLevel
from nextshot.algorithms.models.outliers import Outliers
from nextshot.algorithms.models.plain_function import PlainFunction, on_plain_numbers
from nextshot.algorithms.models.response import Response
from nextshot.algorithms.models.space import Space
from nextshot.algorithms.models.sweeps import Sweeps
from nextshot.algorithms.models.user_function import UserFunction, on_arrays
from nextshot.algorithms.models.whole_trace import WholeTrace
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.readings.rows import Readings

_FUNCTION_SIZE = 20  # the operations that a Python function is taken to have
_TRACE_SIZE = 50  # and each point of a whole trace
_ROUNDING = 1e-11  # of a prediction
_DIFFERENCE = 1e-6  # in z: the step of a finite difference
_SOLVER_DIFFERENCE = 1e-5  # the same for plain numbers, as a solver's results are rougher


class Model:
    """Holds no belief. `formulas` is empty for a Python function, and for a whole trace.

    A sigma that is one parameter is `sigma_name`. Any other that is not one number is `noise`.
    """

    def __init__(self, name: str, config: ModelConfig, stream: StreamConfig) -> None:
        self.name, self.config, self.stream = name, expand(config, stream.settings), stream
        self.setting_names, self.outliers = list(stream.settings), Outliers(stream.outliers)
        self.knobs = Knobs(stream.settings)
        self._levels = [each for each in stream.sigma_names if each in self.config.parameters]
        is_plain = stream.likelihood.normal and stream.sigma in self._levels
        self.sigma_name = self._levels[0] if is_plain else None
        parameters = self._parameters()
        with under_key("trace"):
            self.trace = WholeTrace(self.config.trace, stream) if self.config.trace else None
        scalars = [*self.setting_names, *parameters]
        names = [*scalars, *(stream.arrays if self.trace else ())]
        self._sweeps = Sweeps(self.config, stream)
        self.shorthands = response.compile_parts(self.config, stream, names, self._sweeps.parts)
        formulas = response.compile_formulas(self.config.formula, names, self.shorthands)
        self.formulas = {} if self.trace else formulas
        self._both = response.in_one_pass(self.formulas)
        # Where there are no settings to pick a sweep, a parameter with `per` keeps its bare name.
        bare = response.compile_parts(self.config, stream, [*names, *self._sweeps.parts], {})
        self.derived = self._compile_derived(bare)
        constraints = self._compile_constraints(bare)

        rng = np.random.default_rng(0)
        plain = Space(parameters, constraints, periodic=())
        self.probe_settings = probing.spread_settings(stream.settings, rng)
        self.probe = self.probe_settings | plain.values(plain.draw(probing.SHAPE[1], rng))
        self.plain_function: PlainFunction | None = None
        self.responses = self._compile_responses(formulas)
        if self.plain_function:
            self.probe = probing.with_fewer_draws(self.probe, probing.FEW_DRAWS)
        probe = self.probe
        self.channels = sorted(self.responses)
        self._responses = [self.responses[channel] for channel in self.channels]
        # A whole trace costs as much however few of its points are wanted.
        self.rows_at_once = len(self.trace or ()) * len(self.channels)
        if self.plain_function and self.plain_function.along:
            self.rows_at_once = max(self.rows_at_once, stream.window)
        self.noise: NoiseLevel | None = None
        if not (is_plain or stream.sigma in (None, stream.stated(""))):
            self.noise = NoiseLevel(stream, self.channels, scalars, self.shorthands)
        self._require_every_parameter_used([*formulas.values()], constraints)
        self.prior_predictions = self._on_first_probe()
        if not np.isfinite(self.prior_predictions).any(axis=(1, 2)).all():
            raise ConfigError("the formula is NaN or infinite all over the prior and the settings")
        sigmas = self._prior_sigmas()
        self.prior_sigma = 0.0 if sigmas is None else np.max(sigmas[np.isfinite(sigmas)])
        self.likelihood = stream.likelihood.checked(self.prior_predictions, sigmas)
        free = {name: x.model_copy(update={"step": None}) for name, x in stream.settings.items()}
        off_grid = probing.spread_settings(free, rng)
        if self.plain_function:
            probe = probing.with_fewer_draws(probe, probing.FEWEST_DRAWS)
        periodic = [
            name
            for name in plain.names
            if probing.is_periodic(name, parameters[name], self._on_probe, probe, off_grid)
        ]
        self.space = Space(parameters, constraints, periodic)
        self.drift, names = Drift(self.space), self.space.names
        self.sigma_index = names.index(self.sigma_name) if self.sigma_name in names else None
        self.noise_coordinates = [i for i, each in enumerate(names) if self._is_noise_alone(each)]
        self.formula_coordinates = [i for i in range(len(names)) if i not in self.noise_coordinates]

    def predict(self, values: Values, readings: Readings, draws: int | tuple[int, ...]) -> Array:
        """The formula's value for each row and draw: (draws,) for one row, else (rows, draws).

        For flat readings, give the whole shape in place of `draws`.
        """
        scope = values.copy()
        scope.update(zip(self.setting_names, readings.settings, strict=True))
        if readings.single:
            return _filled(self._responses[int(readings.channel)](scope), (draws,))
        if self._both:
            mean = self._both(scope | _turns(readings))
        else:
            mean = self._responses[0](scope)
            for index, respond in enumerate(self._responses[1:], start=1):
                mean = np.where(readings.channel == index, respond(scope), mean)
        return _filled(mean, draws if isinstance(draws, tuple) else (len(readings), draws))

    def sigma(self, values: Values, readings: Readings, mean: Any) -> Any:
        """The factor on each row's noise that is learnt, or None if there is none."""
        if self.sigma_name is None and not (self.noise and np.any(readings.learnt)):
            return None
        if readings.single and not readings.learnt:
            return None
        if self.noise:
            scope = values | dict(zip(self.setting_names, readings.settings, strict=True))
            learnt = self.noise.of(int(readings.channel) if readings.single else 0, scope, mean)
            for index in range(1, 1 if readings.single else len(self.channels)):
                here = readings.channel == index
                learnt = np.where(here, self.noise.of(index, scope, mean), learnt)
        else:
            learnt = values[self.sigma_name or ""]
        everywhere = readings.single or readings.learnt.all()
        return learnt if everywhere else np.where(readings.learnt, learnt, 1.0)

    def sigmas(self, scope: Values, means: list[Array]) -> list[Any]:
        """Beside what `respond` gives: each channel's, unless the stream has one number or none."""
        if self.noise:
            return [self.noise.of(i, scope, mean) + 0 * mean for i, mean in enumerate(means)]
        return [self.sigma_name and scope[self.sigma_name] + 0 * mean for mean in means]

    def noise_slopes(self, points: Array, readings: Readings, mean: Array, slopes: Array) -> Array:
        """Of log(sigma) in z, given what `jacobian` gave, and in the same shape."""
        assert self.noise
        space, settings = self.space, dict(zip(self.setting_names, readings.settings, strict=True))
        scope, found = space.values(points) | settings, np.zeros(slopes.shape)
        for channel in range(len(self.channels)):
            by_name = self.noise.log_slopes(channel, scope, mean)
            own = slopes * (by_name.get(MEAN, 0.0) + 0 * mean)[:, None]
            for index, name in enumerate(space.names):
                own[:, index] += by_name.get(name, 0.0) * space.axes[index].slope(points[index])
            np.copyto(found, own, where=(readings.channel == channel) & (readings.learnt > 0))
        return np.nan_to_num(found, False, 0, 0, 0)

    def log_likelihood(self, values: Values, readings: Readings, draws: int) -> Array:
        """Of each row if it is no outlier, in the shape of `predict`."""
        mean = self.predict(values, readings, draws)
        sigma = self.sigma(values, readings, mean)
        return np.asarray(self.likelihood.log_density(mean, sigma, readings))

    def flat_log_likelihood(self, values: Values, rows: Array, draws: int) -> Array:
        """Of each row, outlier or not, as (draws, rows). Each value has the shape (draws, 1)."""
        readings = Readings(rows, flat=True)
        mean = self.predict(values, readings, (draws, len(rows)))
        real = self.likelihood.log_density(mean, self.sigma(values, readings, mean), readings)
        return np.asarray(self.outliers.mix(real, readings))

    def jacobian(self, points: Array, readings: Readings) -> tuple[Array, Array]:
        """Predictions (draws, rows), and their slopes in z (draws, coordinates, rows).

        `readings` are flat. `points` is (coordinates, draws, 1), or has a point for each row.
        """
        space, settings = self.space, dict(zip(self.setting_names, readings.settings, strict=True))
        scope = space.values(points) | settings
        slopes = np.zeros((points.shape[1], space.dimension, len(readings)))
        mean = np.empty(slopes[:, 0].shape)
        for channel, respond in enumerate(self._responses[: 1 if self._both else None]):
            here = bool(len(self.channels) == 1 or self._both) or readings.channel == channel
            if self._both:
                value, by_name = self._derivatives_of_both(scope | _turns(readings))
            elif self.derivatives:
                value, by_name = self.derivatives[channel](scope)
            else:
                value, by_name = self._differences(respond, points, scope)
            np.copyto(mean, value, where=here)
            for index, name in enumerate(space.names):
                if name in by_name:
                    stretch = space.axes[index].slope(points[index])
                    np.multiply(by_name[name], stretch, out=slopes[:, index], where=here)
        return mean, slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, True, 0, 0, 0)

    @cached_property
    def derivatives(self) -> list[Derivatives]:
        """Of each channel's formula; none for a Python function."""
        formulas = [self.formulas[channel] for channel in self.channels if self.formulas]
        return [Derivatives(formula, self.space.names) for formula in formulas]

    @cached_property
    def _derivatives_of_both(self) -> Derivatives:
        assert self._both
        return Derivatives(self._both, self.space.names)

    @cached_property
    def components(self) -> Components:
        return Components(self.space)

    @cached_property
    def marginalised(self) -> Marginalised:
        return Marginalised(self)

    @cached_property
    def typical_prediction(self) -> float:
        return float(np.median(self.prior_predictions[np.isfinite(self.prior_predictions)]))

    @cached_property
    def signature(self) -> Array:
        """A few of its predictions, by which a callable that has changed can be told."""
        finite = np.nan_to_num(self.prior_predictions, posinf=0.0, neginf=0.0)
        return np.asarray(finite.mean(axis=1).ravel())

    def has_signature(self, other: Array) -> bool:
        """To within rounding, which differs between machines."""
        own = self.signature
        rounding = _ROUNDING * np.abs(own).max()
        return own.shape == other.shape and np.allclose(own, other, rtol=0, atol=rounding)

    @cached_property
    def responds(self) -> bool:
        """Whether its value depends on the settings at all."""
        return bool((np.ptp(np.nan_to_num(self.prior_predictions), axis=1) > 0).any())

    @cached_property
    def extent(self) -> float:
        """Roughly the range that holds zero and all that the prior predicts."""
        finite = self.prior_predictions[np.isfinite(self.prior_predictions)]
        return float(np.ptp([0.0, *np.quantile(finite.clip(-1e100, 1e100), [0.05, 0.95])]))

    @cached_property
    def _prior_ranges(self) -> Array:
        """The least and the greatest that the prior predicts, on each channel."""
        finite = np.where(np.isfinite(self.prior_predictions), self.prior_predictions, np.nan)
        return np.array([np.nanmin(finite, axis=(1, 2)), np.nanmax(finite, axis=(1, 2))])

    def could_explain(self, readings: Readings) -> NDArray[np.bool_]:
        """Whether each of these flat rows is anywhere near what the prior can predict."""
        low, high = self._prior_ranges[:, readings.channel.astype(int)]
        nearest = np.clip(readings.value, 2 * low - high, 2 * high - low)
        sigma = np.where(readings.learnt, self.prior_sigma, 1.0) if self.prior_sigma else None
        return np.asarray(self.likelihood.log_density(nearest, sigma, readings) > readings.floor)

    @cached_property
    def size(self) -> int:
        """The operations in one prediction."""
        if self.trace:
            return _TRACE_SIZE
        return sum(map(len, self.derivatives)) if self.formulas else _FUNCTION_SIZE

    def respond(self, scope: Values, shape: tuple[int, ...]) -> list[Array]:
        """Each channel's prediction, for settings and parameters that broadcast to `shape`."""
        return [_filled(each(scope), shape) for each in self._responses]

    def trial(self) -> probing.Trial:
        """On a probe that is fine enough to search for slips."""
        shape = probing.FINE_SHAPE
        if self.plain_function:
            shape = (shape[0], probing.FEWEST_DRAWS)
        rng = np.random.default_rng(0)
        values = probing.spread_settings(self.stream.settings, rng, shape[0])
        # A narrow line lies where its centre's prior does, which may be a sliver of the range.
        centres = self.space.values(self.space.draw(shape[0] // 2, rng))
        for name, setting in self.stream.settings.items():
            values[name] = probing.with_centres(values[name], setting, centres, rng)
        values |= self.space.values(self.space.draw(shape[1], rng))
        names = [self.space.names[index] for index in self.formula_coordinates]
        return probing.Trial(
            lambda scope: np.array(self.respond(scope, shape)),
            values,
            {name: self.space.priors[name] for name in names},
            self.stream.settings,
            self.config.trace,
        )

    def _differences(self, respond: Response, points: Array, scope: Values) -> tuple[Any, Values]:
        """Central ones; but for a whole trace or plain numbers, which are dear, forward ones."""
        is_dear = bool(self.trace or self.plain_function)
        difference = _SOLVER_DIFFERENCE if self.plain_function else _DIFFERENCE
        value, slopes = respond(scope), {}
        for name, axis, z in zip(self.space.names, self.space.axes, points, strict=False):
            # No smaller than rounding allows, as for a prior of 5e9 ± 1.
            step = np.maximum(difference * axis.slope(z), 1e-13 * np.abs(scope[name]))
            above, below = scope[name] + step, scope[name] - (0 if is_dear else step)
            rise = respond(scope | {name: above})
            rise = rise - (value if is_dear else respond(scope | {name: below}))
            slopes[name] = rise / (above - below)
        return value, slopes

    def _on_probe(self, probe: Values) -> Array:
        usual = probing.FEW_DRAWS if self.plain_function else probing.SHAPE[1]
        draws = max((len(x) for x in probe.values() if np.ndim(x) == 1), default=usual)
        return np.array(self.respond(probe, (probing.SHAPE[0], draws)))

    def _on_first_probe(self) -> Array:
        """A function of plain numbers has so far been tried on just one draw."""
        try:
            return self._on_probe(self.probe)
        except Exception as error:
            if not self.plain_function:
                raise
            raise ConfigError(
                f"function: {self.plain_function.name} fails for part of the prior "
                f"({type(error).__name__}: {error}); narrow it, or return NaN there"
            ) from None

    def _prior_sigmas(self) -> Array | None:
        if not (self.noise or self.sigma_name):
            return None
        if self.sigma_name:
            return np.asarray(self.probe[self.sigma_name])
        sigmas = np.array(self.sigmas(self.probe, list(self.prior_predictions)))
        if not ((sigmas > 0) & (sigmas < np.inf)).any(axis=(1, 2)).all():
            raise ConfigError("the stream's sigma is 0 or NaN all over the prior and the settings")
        return sigmas

    def _is_noise_alone(self, name: str) -> bool:
        if self.noise and name in self.noise.names:
            return probing.has_no_effect(name, self._on_probe, self.probe)
        return name == self.sigma_name

    def _parameters(self) -> dict[str, ParameterConfig]:
        parameters = dict(self.config.parameters)
        for name, prior in parameters.items():
            if name in self._levels and prior.drift and not prior.limits:
                parameters[name] = prior.model_copy(update={"limits": (0.0, np.inf)})
            stem = stem_of(name) if prior.per else name
            with under_key(f"parameters.{stem}"):
                require_name(stem)
                if prior.origin and not (prior.uniform or prior.loguniform or prior.normal):
                    raise ConfigError("from: this needs a config file that has the other stream")
                if stem in self.stream.settings or stem in self.stream.arrays:
                    other = "a setting" if stem in self.stream.settings else "an array"
                    raise ConfigError(f"{other} has the same name; rename one of them")
        return parameters

    def _compile_responses(self, formulas: dict[str, Formula]) -> Mapping[str, Response]:
        if self.config.function is not None:
            with under_key("function"):
                names = list(dict.fromkeys(map(stem_of, self.probe)))
                optional = self._names_in_sigma() - set(self.setting_names)
                optional |= self.stream.sweep_settings
                function = UserFunction(
                    self.config.function, self.stream, self._sweeps, names, optional
                )
                if responses := on_arrays(function, self.trace, self.probe):
                    return responses
                settings = self.stream.settings
                self.plain_function = on_plain_numbers(function, settings, self.trace, self.probe)
                return self.plain_function.responses(self.trace)
        if self.trace:
            return response.along_trace(formulas, self.stream, self.trace, self.probe)
        return formulas

    def _names_in_sigma(self) -> set[str]:
        sigma = self.stream.sigma
        sigmas = sigma.values() if isinstance(sigma, dict) else [sigma]
        texts = [each for each in sigmas if isinstance(each, str)]
        texts += self.config.define.values()  # Beside a function, parts serve mainly the sigma.
        with under_key("the stream's sigma"):
            return set[str]().union(*(syntax.names_in(syntax.parse(text)) for text in texts))

    def _compile_derived(self, shorthands: syntax.Shorthands) -> dict[str, Formula]:
        derived: dict[str, Formula] = {}
        names = [*self.config.parameters, *self._sweeps.parts]
        for name, each in self.config.derived.items():
            with under_key(f"derived.{name}"):
                if name in names:
                    raise ConfigError("a parameter has the same name; rename one of them")
                text = each if isinstance(each, str) else each.formula
                formula = Formula(text, names, shorthands).real()
                derived.update(self._sweeps.written_out(name, formula))
        return derived

    def _compile_constraints(self, shorthands: syntax.Shorthands) -> list[Formula]:
        constraints: list[Formula] = []
        names = [*self.config.parameters, *self._sweeps.parts]
        for index, text in enumerate(self.config.constraints):
            with under_key(f"constraints.{index}"):
                constraint = Formula(text, names, shorthands).condition("f1 < f2")
                constraints += (each for _, each in self._sweeps.written_out("", constraint))
        for name in self._levels:
            prior = self.config.parameters[name]
            lowest = prior.uniform[0] if prior.uniform else prior.fixed
            if prior.normal or prior.drift or (lowest is not None and lowest <= 0):
                constraints.append(Formula(f"{name} > 0", [name]))
        return constraints

    def _require_every_parameter_used(self, formulas: list[Formula], others: list[Formula]) -> None:
        used = {self.sigma_name, *(self.noise.names if self.noise else ())}
        used = used.union(*(each.names for each in (*formulas, *self.derived.values(), *others)))
        for name, prior in self.config.parameters.items():
            if formulas and prior.fixed is None and name not in used:
                raise ConfigError(f"parameters.{name}: the formula does not use it; remove it")


def compile_models(config: StreamConfig) -> list[Model]:
    """All of a stream's models, which have the same channels."""
    for name in config.settings:
        with under_key(f"settings.{name}"):
            require_name(name)
    for name in config.arrays:
        with under_key(f"arrays.{name}"):
            require_name(name)
            if name in config.settings:
                raise ConfigError("a setting has the same name; rename one of them")
    models = list[Model]()
    for name, each in config.models.items():
        with under_key(f"models.{name}"), np.errstate(all="ignore"):
            models.append(Model(name, each, config))
            if models[-1].channels != models[0].channels:
                channels = ", ".join(models[0].channels)
                raise ConfigError(f"rival models need the same channels: {channels}")
    return models


def spans(models: list[Model]) -> list[Span]:
    """What all the priors together predict on each channel, which is where junk is expected."""
    return [_span(models, channel) for channel in range(len(models[0].channels))]


def _span(models: list[Model], channel: int) -> Span:
    predictions = np.concatenate([model.prior_predictions[channel].ravel() for model in models])
    low, high = np.quantile(predictions[np.isfinite(predictions)].clip(-1e100, 1e100), [0.05, 0.95])
    widest_noise = max(model.prior_sigma for model in models)
    return Span(float(low + high) / 2, float(max((high - low) / 2, widest_noise, 1e-100)))


def _turns(readings: Readings) -> Values:
    return {response.TURN: np.where(readings.channel == 0, 1, -1j)}


def _filled(result: Any, shape: Any) -> Array:
    """A formula that leaves out the settings or the parameters gives a smaller array."""
    filled: Array = result if result.shape == shape else np.broadcast_to(result, shape)
    return filled
