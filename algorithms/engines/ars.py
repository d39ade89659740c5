"""`engine = "ars"`: adaptive rejection sampling, for one unknown under additive Gaussian noise.

The belief is a table of the log density, in the unknown's own units (see `ars/table.py`). Drift
too short for the table to show is saved up in `_owed`, and applied in one step when it shows.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from nextshot.algorithms.ars import Gaussian as GaussianNoise
from nextshot.algorithms.ars import (
    Nonlinearity,
    NormalMixture,
    Observed,
    Potential,
    SamplingError,
    Transition,
)
from nextshot.algorithms.ars.bounds import ROUNDING
from nextshot.algorithms.ars.streaming import Update, condition, is_visible, knots_of, predict
from nextshot.algorithms.ars.table import Table, tabulate
from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.rate_grid import RateGrid
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.drift import make_process
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.noise import MEAN
from nextshot.algorithms.numerics.arrays import Array, Sample, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.shape import distance_from_gaussian
from nextshot.algorithms.readings.rows import CHANNEL, SETTINGS, VALUE, Readings
from nextshot.algorithms.snapshots.state import State

DEFAULT_PARTICLES = 128
# Points crowd towards both tails, so that a far mode counts in the sd down to a weight of 1e-6.
_MARKS = special.ndtr(np.linspace(-4.75, 4.75, 1025))
_LEVELS, _WEIGHTS = (_MARKS[:-1] + _MARKS[1:]) / 2, np.diff(_MARKS) / np.ptp(_MARKS)
_NEARLY_GAUSSIAN = 0.01  # nats
_FORECAST_SIZE = 256
_EVIDENCE_SIZE = 10_000
_IDLE = ParameterConfig(normal=(0.0, 1.0))  # the unknown of a model with nothing to learn


def ars_engine(model: Model, seed: tuple[int, ...]) -> Engine:
    if model.space.rates:
        return RateGrid(model, seed, lambda rate: ArsEngine(model, seed, rate))
    return ArsEngine(model, seed, model.drift.rate(0, None) if model.drift else 0.0)


class ArsEngine(Engine):
    STATE = (*Engine.STATE, "_owed")

    def __init__(self, model: Model, seed: tuple[int, ...], rate: float) -> None:
        super().__init__(model, seed)
        space = self.model.space
        self._name, self._prior = next(iter(space.priors.items()), ("_idle", _IDLE))
        try:
            _require_servable(model)
            self._sensors = [
                Nonlinearity(self.model.formulas[channel], self._name, space.fixed)
                for channel in self.model.channels
            ]
        except ConfigError as reason:
            raise ConfigError(
                f'engine = "ars" cannot serve the model {self.model.name!r}: {reason}; '
                'use engine = "auto"'
            ) from None
        self._particles = model.stream.particles or DEFAULT_PARTICLES
        self._process, self._rate, self._owed = make_process(self._prior), rate, 0.0
        with np.errstate(all="ignore"):
            self._table = self._tabulate_prior()

    @property
    def gaussian(self) -> Gaussian | None:
        points, weights = self.sample()
        points = self.model.space.gathered(points, weights)
        fitted = Gaussian.fit(points, weights)
        near = distance_from_gaussian(points, weights, fitted) < _NEARLY_GAUSSIAN
        return fitted if near and self.rows else None

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        rng, owed = self.rng(), self._owed + elapsed
        prior, step = self._table, self._transition(owed)
        if step and is_visible(prior, step):
            prior, step = self._moved(step), None
        result = self._conditioned(prior, readings, rng)
        if step and is_visible(result.posterior, step):
            # These readings are sharp enough to show the drift, which came before them.
            prior, step = self._moved(step), None
            result = self._conditioned(prior, readings, rng)

        self._table, self.effective_share = result.posterior, result.acceptance
        self.rows, self._owed = self.rows + len(readings), owed if step else 0.0
        self.log_evidence += result.log_integral
        levels = (np.arange(_FORECAST_SIZE) + 0.5) / _FORECAST_SIZE
        values = {**self.model.space.fixed, self._name: prior.quantiles(levels)}
        mean = self.model.predict(values, readings, _FORECAST_SIZE)
        sigma = self.model.sigma(values, readings, mean)
        return Forecast.of(mean, sigma, np.full(_FORECAST_SIZE, 1 / _FORECAST_SIZE))

    def sample(self, coarse: bool = False) -> Sample:
        axis = self.model.space.axes[0]
        points = axis.coordinate(self._table.quantiles(_LEVELS))
        points = np.nan_to_num(points, posinf=40.0, neginf=-40.0)  # on a bounded prior's very edge
        return Sample(points[None, :], _WEIGHTS)

    def state(self) -> State:
        return super().state() | {"knots": self._table.knots, "logs": self._table.logs}

    def load(self, state: State) -> None:
        super().load(state)
        self._table = Table(state["knots"], state["logs"])

    def _tabulate_prior(self) -> Table:
        prior, space = self._prior, self.model.space
        if prior.normal:
            normal = NormalMixture(*prior.normal, 0.0, self._process.low, self._process.high)
            knots = knots_of(normal)
        elif prior.loguniform:
            knots = np.geomspace(*prior.loguniform, 33)
        elif prior.uniform:
            knots = np.linspace(*prior.uniform, 33)

        def log_density(x: Array) -> Array:
            logs = normal.log_density(x) if prior.normal else np.zeros(len(x))
            for constraint in space.constraints:
                logs[~(constraint({**space.fixed, self._name: x}) + 0 * x > 0)] = -np.inf
            return logs - np.log(x) if prior.loguniform else logs

        # Draws land in each stretch that the constraints allow, however narrow.
        draws = space.axes[0].value(space.draw(256, self.rng())[0])
        return tabulate(log_density, np.unique(knots), draws.clip(knots[0], knots[-1]))[0]

    def _transition(self, elapsed: float) -> Transition | None:
        keep, sd = self._process.keep_and_sd(elapsed, self._rate)
        if not sd > 0:
            return None
        if self._prior.uniform and self.model.space.periodic:
            return Transition(sd, 1.0, 0.0, *self._prior.uniform, periodic=True)
        # A strong pull must not squeeze the belief onto a single float.
        sd = max(sd, 256 * (1 - keep) * math.ulp(self._process.mean))
        return Transition(sd, keep, self._process.mean, self._process.low, self._process.high)

    def _moved(self, step: Transition) -> Table:
        mixture = predict(self._table, step, self._particles)
        try:
            return tabulate(mixture.log_density, knots_of(mixture))[0]
        except SamplingError:  # too many peaks: blurring some together errs on the safe side
            return self._moved(replace(step, sd=4 * step.sd))

    def _conditioned(self, prior: Table, readings: Readings, rng: np.random.Generator) -> Update:
        """The update, with the readings' constants in its integral."""
        likelihood, rows = self.model.likelihood, np.asarray(readings.rows, dtype=np.float64)
        sigma = self.model.sigma(self.model.space.fixed, readings, None)
        peaks = np.ravel(likelihood.log_density(readings.value, sigma, readings))
        ceilings = peaks - np.ravel(readings.floor)
        sigmas = np.ravel(likelihood.variance(None, sigma, readings.weight)) ** 0.5
        # The envelope's allowance for rounding adds up over readings as precise as 5e9 ± 0.001.
        allowance = 8 * ROUNDING * np.sum(np.minimum(np.abs(rows[:, VALUE]) / sigmas, 1e14))
        log_integral, acceptance = float(peaks.sum()), 1.0
        for part in np.array_split(np.arange(len(rows)), min(1 + int(allowance), len(rows))):
            potential = self._potential(rows[part], sigmas[part], ceilings[part])
            try:
                prior, gain, rate = condition(prior, potential, self._particles, rng)
            except SamplingError:
                # Keeping only some of its peaks could end sure of a wrong one. Leaving the readings
                # out leaves the error bars wide, and an acceptance of 0 says that it happened.
                logs = -potential(prior.quantiles(rng.uniform(1e-9, 1 - 1e-9, _EVIDENCE_SIZE)))
                gain, rate = normalise(logs)[1] - np.log(_EVIDENCE_SIZE), 0.0
            log_integral, acceptance = log_integral + gain, min(acceptance, rate)
        return Update(prior, log_integral, acceptance)

    def _potential(self, rows: Array, sigmas: Array, ceilings: Array) -> Potential:
        observed = []
        for channel, sensor in enumerate(self._sensors):
            if (own := rows[:, CHANNEL] == channel).any():
                settings = dict(zip(self.model.setting_names, rows[own, SETTINGS:].T, strict=True))
                noise = GaussianNoise(sigmas[own])
                observed.append(
                    Observed(sensor.given(settings), rows[own, VALUE], noise, ceilings[own])
                )
        return Potential(observed)


def _require_servable(model: Model) -> None:
    unknowns = model.space.names
    if not model.likelihood.normal:
        noise = model.stream.noise
        raise ConfigError(f"it needs noise that adds to the formula, and {noise} noise does not")
    for name in (model.noise.names if model.noise else {model.sigma_name}) & {*unknowns, MEAN}:
        cause = "it depends on the mean" if name == MEAN else f"{name!r} is learnt"
        raise ConfigError(f"it needs a known noise level, and {cause}")
    if len(unknowns) > 1:
        raise ConfigError(f"it takes one unknown, not {len(unknowns)} ({', '.join(unknowns)})")
    if not model.formulas:
        raise ConfigError(
            "it works out its bounds from a formula, which a Python function or a trace hides"
        )
