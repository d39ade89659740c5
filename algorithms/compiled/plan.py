"""Whether a stream can be compiled, and the numbers that its filter needs."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from nextshot.algorithms.config import ParameterConfig, StreamConfig
from nextshot.algorithms.design.rules import Rules
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.model import Model, compile_models, spans
from nextshot.algorithms.numerics.arrays import Array

MOST_UNKNOWNS = 8
NOISES = ("gaussian", "binomial", "poisson")
_FALLBACK_DRAWS = 100_000
_FINEST_IN_SINGLE = 1e-4  # The least width of a prior or a range, over the size of its values.
_MOST_SHOTS_IN_SINGLE = 100_000


class Coordinate(NamedTuple):
    """How an unknown's value follows from z, whose prior is a standard normal.

    It mirrors `unknown_kind` and `value_of` in the C.
    """

    is_bounded: bool
    is_logarithmic: bool
    is_periodic: bool
    centre: float
    scale: float
    low: float
    high: float

    @classmethod
    def of(cls, prior: ParameterConfig, is_periodic: bool) -> "Coordinate":
        limits = prior.limits or (-math.inf, math.inf)
        if prior.normal:
            return cls(False, False, False, *prior.normal, *limits)
        ends = prior.uniform or prior.loguniform
        assert ends
        low, high = map(math.log, ends) if prior.loguniform else ends
        # The prior of one that drifts only says where it starts, so its ends do not hold it in.
        is_bounded = not (prior.drift or is_periodic)
        scale = (high - low) / (2 if is_bounded else math.sqrt(12))
        limits = ends if is_periodic else limits
        return cls(
            is_bounded, bool(prior.loguniform), is_periodic, low / 2 + high / 2, scale, *limits
        )

    def value(self, z: Array) -> Array:
        value = self.centre + self.scale * (special.erf(z / math.sqrt(2)) if self.is_bounded else z)
        if self.is_logarithmic:
            value = np.exp(value)
        if self.is_periodic:
            return value
        folded = np.where(value > self.high, 2 * self.high - value, value)
        folded = np.where(value < self.low, 2 * self.low - value, folded)
        return np.asarray(folded.clip(self.low, self.high))

    def z(self, values: Array) -> Array:
        """The reverse of `value`, for a cloud of draws."""
        if self.is_periodic:  # A cloud across the seam has to be in one piece.
            period = self.high - self.low
            values = values - period * np.rint((values - values[0]) / period)
        scaled = ((np.log(values) if self.is_logarithmic else values) - self.centre) / self.scale
        if self.is_bounded:
            return np.asarray(special.ndtri(((scaled + 1) / 2).clip(1e-9, 1 - 1e-9)))
        return np.asarray(scaled)


class Plan:
    """Raises ConfigError, which names the key, for a stream that the filter cannot run.

    The filter starts from the prior, or from the Gaussian that fits the draws in `start`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        config: StreamConfig,
        is_single: bool = False,
        start: Mapping[str, Array] | None = None,
        model: Model | None = None,  # the config's, if that has been compiled already
    ) -> None:
        for key, feature in _missing_for_stream(config):
            raise ConfigError(f"{key}: the compiled filter cannot {feature}")
        self.config = config
        self.is_single = is_single
        self.model = model or compile_models(config)[0]
        self.rules = Rules(config, [self.model], [])
        for key, feature in _missing_for_model(self.model, self.rules):
            raise ConfigError(f"{key}: the compiled filter cannot {feature}")

        space = self.model.space
        written = [*config.models[self.model.name].parameters, *space.priors]
        self.priors = {name: space.priors[name] for name in written if name in space.priors}
        periodic = [space.names[index] for index in space.periodic]
        self.coordinates = {
            name: Coordinate.of(prior, name in periodic) for name, prior in self.priors.items()
        }
        self.channels = list(self.model.formulas)  # The model's own list of them is sorted.
        self.spans = dict(zip(self.model.channels, spans([self.model]), strict=True))
        self.fallback = self._an_allowed_design()
        self.start_mean = np.zeros(len(self.priors))
        self.start_root = np.eye(len(self.priors))
        if start is not None:
            self._start_from(start)
        if is_single:
            self._require_enough_digits()

    def _start_from(self, draws: Mapping[str, Array]) -> None:
        points = np.array([each.z(draws[name]) for name, each in self.coordinates.items()])
        if not np.isfinite(points).all():
            raise ConfigError("the belief has a loguniform parameter below 0, so it cannot be used")
        self.start_mean = points.mean(axis=1)
        centred = (points - self.start_mean[:, None]) / math.sqrt(points.shape[1])
        root = np.linalg.qr(centred.T).R.T
        self.start_root = np.tril(root * np.where(np.diag(root) < 0, -1.0, 1.0))

    def _an_allowed_design(self) -> list[float]:
        """The filter gives this one if none of its candidates is allowed, so it always has one."""
        knobs = self.rules.knobs
        draws = _FALLBACK_DRAWS if self.rules.limits else 1
        # Some fall on the ends of a range, which may be all that is allowed.
        shares = np.random.default_rng(0).uniform(-0.05, 1.05, (len(knobs), draws))
        columns = knobs.columns(shares.clip(0.0, 1.0))
        columns = {name: knobs.by_name[name].rounded(each) for name, each in columns.items()}
        is_allowed = np.ones((draws, 1), dtype=bool)
        for limit in self.rules.limits:
            is_allowed &= limit.condition(columns) > 0
        if not is_allowed.any():
            raise ConfigError("allowed: next to no design meets these limits; narrow the settings")
        return [column[is_allowed.argmax()].item() for column in columns.values()]

    def _require_enough_digits(self) -> None:
        advice = "for single precision; write it as an offset from a nearby value, or use double"
        widths = np.linalg.norm(self.start_root, axis=1)
        for (name, each), width in zip(self.coordinates.items(), widths, strict=True):
            if width * each.scale < _FINEST_IN_SINGLE * abs(each.centre):
                key = f"models.{self.model.name}.parameters.{name}"
                raise ConfigError(f"{key}: it is known to too many digits {advice}")
        for name, setting in self.config.settings.items():
            low, high = setting.bounds
            if 0 < high - low < _FINEST_IN_SINGLE * abs(high):
                raise ConfigError(f"settings.{name}: its range is too narrow {advice}")
        counts = [float(self.config.shots or 0)]
        if self.config.noise == "poisson":
            counts = [span.centre + span.half_width for span in self.spans.values()]
        if max(counts) > _MOST_SHOTS_IN_SINGLE:
            raise ConfigError("noise: the counts are too large for single precision; use double")


def _missing_for_stream(config: StreamConfig) -> Iterator[tuple[str, str]]:
    """Each key that the filter cannot honour, and what it would have to do."""
    if config.noise not in NOISES:
        yield "noise", f"use {config.noise} noise, but only {', '.join(NOISES)}"
    if config.noise == "binomial" and not config.shots:
        yield "shots", "do without the number of shots; state it"
    if config.noise == "gaussian" and config.sigma is None:
        yield "sigma", "do without a sigma; state it"
    if len(config.models) > 1:
        yield "models", "compare models; keep one"
    for key, feature in {
        "blobs": "classify shots",
        "keep": "leave readings out",
        "guess": "use the particle guess heuristic",
    }.items():
        if getattr(config, key):
            yield key, f"{feature}; remove it"
    if config.batch > 1:
        yield "batch", "offer several designs at once; remove it"
    for name, setting in config.settings.items():
        if setting.given or setting.follow:
            key = "given" if setting.given else "follow"
            yield f"settings.{name}.{key}", "leave a setting out of its designs; remove it"
    for name, model in config.models.items():
        if model.function:
            yield f"models.{name}.function", "run Python; write it as a formula"
        if model.trace:
            yield f"models.{name}.trace", "model a whole trace"


def _missing_for_model(model: Model, rules: Rules) -> Iterator[tuple[str, str]]:
    key = f"models.{model.name}"
    if model.config.constraints:
        yield f"{key}.constraints", "keep to constraints; use priors or limits that meet them"
    if not 1 <= len(model.space.names) <= MOST_UNKNOWNS:
        count = len(model.space.names)
        yield f"{key}.parameters", f"hold {count} unknowns, but only 1 to {MOST_UNKNOWNS}"
    for name, prior in model.space.priors.items():
        if isinstance(prior.drift, tuple):
            yield f"{key}.parameters.{name}.drift", "learn a drift rate; give one number"
        if prior.loguniform and prior.revert and prior.revert.mean <= 0:
            yield f"{key}.parameters.{name}.revert", "take a loguniform parameter to 0 or below"
    if rules.quantities:
        yield "allowed", f"use the estimate of {rules.quantities[0]} in a limit"
    if rules.from_previous:
        yield "allowed", "use previous() in a limit"
    if rules.cost and rules.cost.travelling:
        yield "cost", "use previous() in a cost"
