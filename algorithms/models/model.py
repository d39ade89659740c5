"""One model, compiled and checked: what it predicts, and how likely readings are under it."""

import ast
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nextshot.algorithms.config import ModelConfig, SettingConfig, StreamConfig
from nextshot.algorithms.design.knobs import Knobs
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula, require_name
from nextshot.algorithms.models.catalogue import expand
from nextshot.algorithms.models.components import Components
from nextshot.algorithms.models.derivatives import Derivatives
from nextshot.algorithms.models.drift import Drift
from nextshot.algorithms.models.likelihoods.base import Span
from nextshot.algorithms.models.marginalised import Marginalised
from nextshot.algorithms.models.outliers import Outliers
from nextshot.algorithms.models.response import Response, compile_formulas, load_function
from nextshot.algorithms.models.space import Space
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.readings.rows import Readings

_PROBE_SETTINGS, _PROBE_DRAWS = 32, 96
_FUNCTION_SIZE = 20  # the operations that a Python function is taken to have
_DIFFERENCE = 1e-6  # in z: the step of a finite difference


class Model:
    """`formulas` is empty if the model is a Python function. Holds no belief."""

    def __init__(self, name: str, config: ModelConfig, stream: StreamConfig) -> None:
        self.name, self.config, self.stream = name, expand(config, stream.settings), stream
        self.likelihood, self.outliers = stream.likelihood, Outliers(stream.outliers)
        self.setting_names = list(stream.settings)
        self.sigma_name = stream.sigma if isinstance(stream.sigma, str) else None
        parameters = dict(self.config.parameters)
        if self.sigma_name and (sigma := parameters[self.sigma_name]).drift and not sigma.limits:
            parameters[self.sigma_name] = sigma.model_copy(update={"limits": (0.0, np.inf)})
        for parameter in parameters:
            with under_key(f"parameters.{parameter}"):
                require_name(parameter)
                if parameter in stream.settings:
                    raise ConfigError("a setting has the same name; rename one of them")
        self.formulas = compile_formulas(self.config, [*self.setting_names, *parameters])
        self.derived = self._compile_derived()
        constraints = self._compile_constraints()

        rng = np.random.default_rng(0)
        plain = Space(parameters, constraints, periodic=())
        self.probe_settings = _probe_settings(stream.settings, rng)
        probe = {**self.probe_settings, **plain.values(plain.draw(_PROBE_DRAWS, rng))}
        self.responses: Mapping[str, Response] = self.formulas
        if self.config.function:
            with under_key("function"):
                self.responses = load_function(self.config.function, probe)
        self.channels = sorted(self.responses)
        self._responses = [self.responses[channel] for channel in self.channels]
        self._require_every_parameter_used(constraints)
        self.prior_predictions = self._on_probe(probe)
        if not np.isfinite(self.prior_predictions).any(axis=(1, 2)).all():
            raise ConfigError("the formula is NaN or infinite all over the prior and the settings")
        self.prior_sigma = np.max(probe[self.sigma_name]) if self.sigma_name else 0.0
        free = {
            name: each.model_copy(update={"step": None}) for name, each in stream.settings.items()
        }
        off_grid = _probe_settings(free, rng)
        periodic = [name for name in plain.names if self._is_periodic(name, probe, off_grid)]
        self.space = Space(parameters, constraints, periodic)
        self.drift, names = Drift(self.space), self.space.names
        self.sigma_index = names.index(self.sigma_name) if self.sigma_name in names else None
        self.formula_coordinates = [i for i in range(len(names)) if i != self.sigma_index]

    def predict(self, values: Values, readings: Readings, draws: int | tuple[int, ...]) -> Array:
        """The formula's value for each row and draw: (draws,) for one row, else (rows, draws).

        For flat readings, give the whole shape in place of `draws`.
        """
        scope = values.copy()
        scope.update(zip(self.setting_names, readings.settings, strict=True))
        if readings.single:
            return _filled(self._responses[int(readings.channel)](scope), (draws,))
        mean = self._responses[0](scope)
        for index, response in enumerate(self._responses[1:], start=1):
            mean = np.where(readings.channel == index, response(scope), mean)
        return _filled(mean, draws if isinstance(draws, tuple) else (len(readings), draws))

    def sigma(self, values: Values, readings: Readings) -> Any:
        """The factor on each row's noise that is learnt, or None if there is none."""
        if self.sigma_name is None:
            return None
        if readings.single:
            return values[self.sigma_name] if readings.learnt else None
        learnt = values[self.sigma_name]
        return learnt if readings.learnt.all() else np.where(readings.learnt, learnt, 1.0)

    def log_likelihood(self, values: Values, readings: Readings, draws: int) -> Array:
        """Of each row if it is no outlier, in the shape of `predict`."""
        mean = self.predict(values, readings, draws)
        return np.asarray(self.likelihood.log_density(mean, self.sigma(values, readings), readings))

    def flat_log_likelihood(self, values: Values, rows: Array, draws: int) -> Array:
        """Of each row, outlier or not, as (draws, rows). Each value has the shape (draws, 1)."""
        readings = Readings(rows, flat=True)
        mean = self.predict(values, readings, (draws, len(rows)))
        real = self.likelihood.log_density(mean, self.sigma(values, readings), readings)
        return np.asarray(self.outliers.mix(real, readings))

    def jacobian(self, points: Array, readings: Readings) -> tuple[Array, Array]:
        """Predictions (draws, rows), and their slopes in z (draws, coordinates, rows).

        `readings` are flat. `points` is (coordinates, draws, 1), or has a point for each row.
        """
        space, settings = self.space, dict(zip(self.setting_names, readings.settings, strict=True))
        scope = space.values(points) | settings
        slopes = np.zeros((points.shape[1], space.dimension, len(readings)))
        mean = np.empty(slopes[:, 0].shape)
        for channel, response in enumerate(self._responses):
            here = len(self.channels) == 1 or readings.channel == channel
            if self.derivatives:
                value, by_name = self.derivatives[channel](scope)
            else:
                value, by_name = response(scope), self._differences(response, points, scope)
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
    def components(self) -> Components:
        return Components(self.space)

    @cached_property
    def marginalised(self) -> Marginalised:
        return Marginalised(self)

    @cached_property
    def typical_prediction(self) -> float:
        return float(np.median(self.prior_predictions[np.isfinite(self.prior_predictions)]))

    @cached_property
    def responds(self) -> bool:
        """Whether its value depends on the settings at all."""
        return bool((np.ptp(np.nan_to_num(self.prior_predictions), axis=1) > 0).any())

    @cached_property
    def extent(self) -> float:
        """Roughly the range that holds zero and all that the prior predicts."""
        finite = self.prior_predictions[np.isfinite(self.prior_predictions)]
        return float(np.ptp([0.0, *np.quantile(finite.clip(-1e100, 1e100), [0.05, 0.95])]))

    def could_explain(self, readings: Readings) -> NDArray[np.bool_]:
        """Whether each of these flat rows is anywhere near what the prior can predict."""
        finite = np.where(np.isfinite(self.prior_predictions), self.prior_predictions, np.nan)
        channel = readings.channel.astype(int)
        low, high = (end(finite, axis=(1, 2))[channel] for end in (np.nanmin, np.nanmax))
        nearest = np.clip(readings.value, 2 * low - high, 2 * high - low)
        sigma = np.where(readings.learnt, self.prior_sigma, 1.0) if self.sigma_name else None
        return np.asarray(self.likelihood.log_density(nearest, sigma, readings) > readings.floor)

    @cached_property
    def size(self) -> int:
        """The operations in one prediction."""
        return sum(map(len, self.derivatives)) if self.formulas else _FUNCTION_SIZE

    def respond(self, scope: Values, shape: tuple[int, ...]) -> list[Array]:
        """Each channel's prediction, for settings and parameters that broadcast to `shape`."""
        return [_filled(response(scope), shape) for response in self._responses]

    def _differences(self, response: Response, points: Array, scope: Values) -> Values:
        slopes = {}
        for name, axis, z in zip(self.space.names, self.space.axes, points, strict=False):
            # No smaller than rounding allows, as for a prior of 5e9 ± 1.
            step = np.maximum(_DIFFERENCE * axis.slope(z), 1e-13 * np.abs(scope[name]))
            above, below = scope[name] + step, scope[name] - step
            rise = response(scope | {name: above}) - response(scope | {name: below})
            slopes[name] = rise / (above - below)
        return slopes

    def _on_probe(self, probe: Values) -> Array:
        return np.array(self.respond(probe, (_PROBE_SETTINGS, _PROBE_DRAWS)))

    def _compile_derived(self) -> dict[str, Formula]:
        derived = {}
        for name, text in self.config.derived.items():
            with under_key(f"derived.{name}"):
                if name in self.config.parameters:
                    raise ConfigError("a parameter has the same name; rename one of them")
                derived[name] = Formula(text, self.config.parameters)
        return derived

    def _compile_constraints(self) -> list[Formula]:
        constraints = []
        for index, text in enumerate(self.config.constraints):
            with under_key(f"constraints.{index}"):
                constraints.append(Formula(text, self.config.parameters))
                if not any(isinstance(n, ast.Compare) for n in ast.walk(constraints[-1].tree)):
                    raise ConfigError('a constraint is a comparison, such as "f1 < f2"')
        if self.sigma_name:
            prior = self.config.parameters[self.sigma_name]
            lowest = prior.uniform[0] if prior.uniform else prior.fixed
            if prior.normal or prior.drift or (lowest is not None and lowest <= 0):
                constraints.append(Formula(f"{self.sigma_name} > 0", [self.sigma_name]))
        return constraints

    def _require_every_parameter_used(self, constraints: list[Formula]) -> None:
        formulas = [*self.formulas.values(), *self.derived.values(), *constraints]
        used = {self.sigma_name}.union(*(formula.names for formula in formulas))
        for name, prior in self.config.parameters.items():
            if self.formulas and prior.fixed is None and name not in used:
                raise ConfigError(f"parameters.{name}: the formula does not use it; remove it")

    def _is_periodic(self, name: str, probe: Values, off_grid: Values) -> bool:
        """Whether the predictions repeat after exactly the width of the parameter's prior."""
        prior = self.config.parameters[name]
        if not prior.uniform or prior.periodic is False or prior.limits or prior.revert:
            return False
        # Readings need not be on the grid, so only the user can say that it is safe to rely on.
        probe = probe if prior.periodic else probe | off_grid
        width, usual = prior.uniform[1] - prior.uniform[0], self._on_probe(probe)
        whole, part = (
            np.abs(self._on_probe({**probe, name: probe[name] + turn * width}) - usual)[
                np.isfinite(usual)
            ]
            for turn in (1.0, 0.37)
        )
        # The tolerance lets [-3.14, 3.14] through. A narrow line, seldom hit, can repeat by chance.
        tolerance = 0.003 * part.max(initial=0)
        repeats = bool(whole.max(initial=0) < tolerance and np.mean(part > tolerance) > 0.02)
        if prior.periodic and not repeats:
            raise ConfigError(
                f"parameters.{name}: periodic, but the formula does not repeat after the width of "
                "its prior; make that exactly one period"
            )
        return repeats


def compile_models(config: StreamConfig) -> list[Model]:
    """All of a stream's models, which have the same channels."""
    for name in config.settings:
        with under_key(f"settings.{name}"):
            require_name(name)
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


def _probe_settings(settings: Mapping[str, SettingConfig], rng: np.random.Generator) -> Values:
    """Columns of settings from all over their ranges."""
    strata = np.array([rng.permutation(_PROBE_SETTINGS) for _ in settings])
    return Knobs(settings).columns((strata + rng.random(strata.shape)) / _PROBE_SETTINGS)


def _filled(result: Any, shape: Any) -> Array:
    """A formula that leaves out the settings or the parameters gives a smaller array."""
    filled: Array = result if result.shape == shape else np.broadcast_to(result, shape)
    return filled
