"""The shape of one `[streams.NAME]` table. Formulas are checked when a model is compiled."""

import hashlib
import json
import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, Strict, model_validator

from nextshot.algorithms.models.likelihoods import LIKELIHOODS, Likelihood, kinds_that_take
from nextshot.algorithms.validation import Table, quote, suggest

Number = Annotated[float, Strict()]
Positive = Annotated[float, Strict(), Field(gt=0)]
Count = Annotated[int, Strict(), Field(ge=1, le=10**15)]
Bound = Annotated[float, Strict(), Field(allow_inf_nan=True)]

READING_FIELDS = ("value", "shots", "sigma", "time")


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"write [low, high] with low below high, not {list(pair)}")
    return pair


def _known_noise(name: str) -> str:
    if name not in LIKELIHOODS:
        raise ValueError(f"there is no noise {quote(name)}; {suggest(name, LIKELIHOODS)}")
    return name


Range = Annotated[tuple[Number, Number], AfterValidator(_ascending)]
PositiveRange = Annotated[tuple[Positive, Positive], AfterValidator(_ascending)]
Limits = Annotated[tuple[Bound, Bound], AfterValidator(_ascending)]


class SettingConfig(Table):
    """A knob of the instrument: a range, or a list of allowed values."""

    min: Number | None = None
    max: Number | None = None
    step: Positive | None = None
    scale: Literal["linear", "log"] = "linear"
    values: Annotated[list[Number], Field(min_length=1)] | None = None
    unit: str = ""

    @model_validator(mode="after")
    def _range_or_values(self) -> Self:
        if self.values is not None:
            if (self.min, self.max, self.step) != (None, None, None):
                raise ValueError("give either values, or min and max, not both")
        elif self.min is None or self.max is None:
            raise ValueError("give min and max, or a list of values")
        elif self.min > self.max:
            raise ValueError(f"min ({self.min:g}) must not be above max ({self.max:g})")
        low, high = self.bounds
        if not math.isfinite((high - low) / (self.step or 1.0)):
            raise ValueError("the range holds too many steps; narrow it, or leave step out")
        if self.scale == "log" and low <= 0:
            raise ValueError('scale = "log" needs a min above 0')
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        ends = self.values or [end for end in (self.min, self.max) if end is not None]
        return min(ends), max(ends)


class RevertConfig(Table):
    """A pull on a drifting parameter: its distance from `mean` decays as exp(-seconds/`time`)."""

    mean: Number
    time: Positive


class ParameterConfig(Table):
    """An unknown and its prior, or a fixed value."""

    uniform: Range | None = None
    loguniform: PositiveRange | None = None
    normal: tuple[Number, Positive] | None = None
    fixed: Number | None = None
    periodic: bool | None = None  # None: worked out from the formula
    drift: Annotated[Number, Field(ge=0)] | PositiveRange | None = None
    revert: RevertConfig | None = None
    limits: Limits | None = None
    unit: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        priors = (self.uniform, self.loguniform, self.normal, self.fixed)
        if sum(prior is not None for prior in priors) != 1:
            raise ValueError("give exactly one of uniform, loguniform, normal and fixed")
        if self.fixed is not None and (self.drift or self.limits):
            raise ValueError("a fixed value takes no drift or limits; give it a narrow prior")
        if self.revert and not self.drift:
            raise ValueError("revert needs a drift")
        if self.periodic and (not self.uniform or self.limits or self.revert):
            raise ValueError(
                "periodic needs a uniform prior over one period, and no limits or revert"
            )
        ends = self.uniform or self.loguniform
        if ends and self.limits and not self.limits[0] <= ends[0] < ends[1] <= self.limits[1]:
            raise ValueError("limits must hold the whole range of the prior")
        return self


class ModelConfig(Table):
    """One account of the data: a formula, a built-in model or a Python function."""

    formula: str | Annotated[dict[str, str], Field(min_length=1)] | None = None
    builtin: str | None = None
    n: Annotated[Count, Field(le=8)] | None = None
    function: str | None = None
    parameters: dict[str, ParameterConfig] = {}
    constraints: list[str] = []
    derived: dict[str, str] = {}
    weight: Positive = 1.0

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if sum(each is not None for each in (self.formula, self.builtin, self.function)) != 1:
            raise ValueError("give exactly one of formula, builtin and function")
        if self.n is not None and self.builtin is None:
            raise ValueError("n counts the lines or tones of a builtin; remove it")
        return self


class StopConfig(Table):
    """When to announce that the experiment is done: any one of these is enough."""

    sd: dict[str, Positive] = {}
    probability: Annotated[Number, Field(gt=0.5, lt=1)] | None = None
    measurements: Count | None = None
    cost: Positive | None = None


class RejectionConfig(Table):
    """The form of the rejection filter."""

    form: Literal["weighted", "accept"] = "weighted"
    draws: Annotated[Count, Field(ge=16, le=10**8)] | None = None
    kappa: Positive | None = None
    recovery: Positive = 0.1


class GuessConfig(Table):
    """Designs by the particle guess heuristic, and the part that each setting plays in it."""

    parameter: str
    time: str
    centre: str | None = None
    factor: Positive = 1.0


class SourceConfig(Table):
    """An existing topic to listen on, and where each field is in its payloads."""

    topic: Annotated[str, Field(min_length=1)]
    fields: dict[str, str] = {}


class StreamConfig(Table):
    """One experiment."""

    noise: Annotated[str, AfterValidator(_known_noise)]
    models: Annotated[dict[str, ModelConfig], Field(min_length=1)]
    settings: dict[str, SettingConfig] = {}
    shots: Count | None = None
    sigma: Annotated[Number, Field(ge=1e-100, le=1e100)] | str | None = None
    outliers: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    interval: Positive | None = None
    seed: Annotated[int, Strict(), Field(ge=0, lt=2**63)] | None = None
    engine: Literal["auto", "rejection", "population", "ars"] = "auto"
    particles: Annotated[Count, Field(ge=2, le=10**6)] | None = None
    window: Annotated[Count, Field(ge=16, le=10**6)] = 4096
    rejection: RejectionConfig = RejectionConfig()
    guess: GuessConfig | None = None
    target: list[str] = []
    checks: Annotated[Number, Field(ge=0, le=0.5)] = 0.15
    cost: str | None = None
    batch: Annotated[Count, Field(le=1000)] = 1
    stop: StopConfig | None = None
    columns: dict[str, str | Count] = {}
    source: SourceConfig | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for field in ("shots", "sigma"):
            if getattr(self, field) is not None and field != self.likelihood.field:
                raise ValueError(f"{field} is for noise = {kinds_that_take(field)}; remove it")
        for name, model in self.models.items():
            if isinstance(self.sigma, str) and self.sigma not in model.parameters:
                raise ValueError(
                    f"sigma names {self.sigma!r}, which is not a parameter of the model {name!r}; "
                    f"{suggest(self.sigma, model.parameters)}"
                )
        return self

    @property
    def likelihood(self) -> Likelihood:
        return LIKELIHOODS[self.noise]

    @property
    def given(self) -> float | None:
        """The shots or the sigma that the likelihood takes, if the config has a number for it."""
        return self.shots or (None if isinstance(self.sigma, str) else self.sigma)

    @property
    def drifts(self) -> bool:
        return any(
            each.drift for model in self.models.values() for each in model.parameters.values()
        )

    def fingerprint(self) -> str:
        """Equal for two configs only if the same measurements give them the same belief."""
        cosmetic = {"__all__": {"unit"}}
        table = self.model_dump(
            exclude_defaults=True,
            exclude={
                **dict.fromkeys(("guess", "target", "checks", "batch", "stop"), True),
                **dict.fromkeys(("columns", "source"), True),
                "settings": cosmetic,
                "models": {"__all__": {"derived": True, "parameters": cosmetic}},
            },
        )
        return hashlib.sha256(json.dumps(table).encode()).hexdigest()
