"""The shape of one `[streams.NAME]` table. Formulas are checked when a model is compiled."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from nextshot.algorithms import habits
from nextshot.algorithms.imports import identity_of
from nextshot.algorithms.models.likelihoods import LIKELIHOODS, Likelihood, kinds_that_take, look_up
from nextshot.algorithms.validation import Table, quote, suggest, sweep_key

Number = Annotated[float, Strict()]
Positive = Annotated[float, Strict(), Field(gt=0)]
Count = Annotated[int, Strict(), Field(ge=1, le=10**15)]
Bound = Annotated[float, Strict(), Field(allow_inf_nan=True)]

READING_FIELDS = ("value", "shots", "sigma", "time")
MOST_SWEEPS = 64  # values of a setting that a parameter is `per`, each of which is an unknown


def member_name(stem: str, key: str) -> str:
    """Of a quantity's value in one sweep."""
    return f"{stem}[{key}]"


def stem_of(name: str) -> str:
    """The name without any sweep."""
    return name.partition("[")[0]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"write [low, high] with low below high, not {list(pair)}")
    return pair


def _known_noise(name: str) -> str:
    if name not in LIKELIHOODS and ":" not in name:
        meant = habits.NOISES.get(name.lower(), name)
        raise ValueError(f"there is no noise {quote(name)}; {suggest(meant, LIKELIHOODS)}")
    return name


def _stream_and_quantity(text: str) -> str:
    if not all(text.rpartition(".")):
        raise ValueError(f'write STREAM.QUANTITY, such as "q0_line.f", not {quote(text)}')
    return text


def _listed(numbers: Any) -> Any:
    if isinstance(numbers, dict):
        raise ValueError("a file can be named only in a config file; give the numbers themselves")
    return numbers.tolist() if hasattr(numbers, "tolist") else numbers


def _function(given: Any) -> Any:
    if isinstance(given, str) or callable(given):
        return given
    hint = "; of an lmfit Model, give its .func" if hasattr(given, "param_names") else ""
    raise ValueError(f'write "module:function", or give a callable, not {quote(given)}{hint}')


Constants = Annotated[list[Number], Field(min_length=1, fail_fast=True), BeforeValidator(_listed)]
Sigma = Annotated[Number, Field(ge=1e-100, le=1e100)] | str
Range = Annotated[tuple[Number, Number], AfterValidator(_ascending)]
PositiveRange = Annotated[tuple[Positive, Positive], AfterValidator(_ascending)]
Limits = Annotated[tuple[Bound, Bound], AfterValidator(_ascending)]


class SettingConfig(Table):
    """A knob of the instrument: a range, or a list of allowed values."""

    min: Number | None = None
    max: Number | None = None
    step: Positive | None = None
    scale: Literal["linear", "log"] = "linear"
    values: Annotated[list[Number] | list[str], Field(min_length=1)] | None = None
    given: Annotated[bool, Strict()] = False
    follow: str | None = None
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
        if self.given and self.follow:
            raise ValueError("a setting that is given cannot follow as well; remove one of the two")
        if self.labels and (self.follow or len(set(self.labels)) < len(self.labels)):
            raise ValueError("named values must all differ, and cannot follow a formula")
        low, high = self.bounds
        if not math.isfinite((high - low) / (self.step or 1.0)):
            raise ValueError("the range holds too many steps; narrow it, or leave step out")
        if self.scale == "log" and low <= 0:
            raise ValueError('scale = "log" needs a min above 0')
        return self

    @property
    def labels(self) -> list[str]:
        """The values, if they are names. Each stands for its index."""
        return [each for each in self.values or () if isinstance(each, str)]

    @property
    def numbers(self) -> list[float]:
        """The values, if it lists them."""
        numbers = [each for each in self.values or () if not isinstance(each, str)]
        return numbers or list(map(float, range(len(self.labels))))

    @property
    def keys(self) -> list[str]:
        """The values as text, by which their sweeps are named."""
        return list(map(sweep_key, self.values or ()))

    @property
    def bounds(self) -> tuple[float, float]:
        ends = self.numbers or [end for end in (self.min, self.max) if end is not None]
        return min(ends), max(ends)


class RevertConfig(Table):
    """A pull on a drifting parameter: its distance from `mean` decays as exp(-seconds/`time`)."""

    mean: Number
    time: Positive


class ParameterConfig(Table):
    """An unknown and its prior, or a fixed value."""

    HABITS = habits.PARAMETER_KEYS

    uniform: Range | None = None
    loguniform: PositiveRange | None = None
    normal: tuple[Number, Positive] | None = None
    fixed: Number | None = None
    periodic: bool | None = None  # None: worked out from the formula
    drift: Annotated[Number, Field(ge=0)] | PositiveRange | None = None
    revert: RevertConfig | None = None
    limits: Limits | None = None
    unit: str = ""
    per: str | None = None
    # `chain` gives such a parameter one of the priors above, and only that is stored.
    origin: Annotated[str, AfterValidator(_stream_and_quantity)] | None = Field(
        None, alias="from", exclude=True
    )
    widen: Annotated[Number, Field(ge=1, le=1e6)] | None = Field(None, exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _no_habit(cls, data: Any) -> Any:
        if spelling := habits.prior_spelling(data):
            raise ValueError(spelling)
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        priors = (self.uniform, self.loguniform, self.normal, self.fixed, self.origin)
        if sum(prior is not None for prior in priors) != 1:
            raise ValueError("give exactly one of uniform, loguniform, normal, fixed and from")
        if self.widen and not self.origin:
            raise ValueError("widen is for a prior that is taken from another stream")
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


class DerivedConfig(Table):
    formula: str
    unit: str = ""


class ModelConfig(Table):
    """One account of the data: a formula, a built-in model or a Python function."""

    HABITS = habits.MODEL_KEYS

    formula: str | Annotated[dict[str, str], Field(min_length=1)] | None = None
    builtin: str | None = None
    n: Annotated[Count, Field(le=8)] | None = None
    function: Annotated[str | Callable[..., Any], BeforeValidator(_function)] | None = None
    parameters: dict[str, ParameterConfig] = {}
    constraints: list[str] = []
    derived: dict[str, str | DerivedConfig] = {}
    weight: Positive = 1.0
    define: dict[str, str] = {}
    trace: str | None = None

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


class BlobConfig(Table):
    """Where the single shots of one state land: a number, or [I, Q]."""

    centre: Number | tuple[Number, Number]
    sigma: Annotated[Number, Field(ge=1e-100, le=1e100)]

    @property
    def place(self) -> tuple[float, ...]:
        return self.centre if isinstance(self.centre, tuple) else (self.centre,)


class ColumnConfig(Table):
    """A formula of a file's columns; or an array, and the axis of a grid that it runs along."""

    formula: str | None = None
    name: str | None = None
    axis: Count | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.formula is None) == (self.name is None) or (self.formula and self.axis):
            raise ValueError("give either a formula, or a name with its axis")
        return self


def _by_sweep(
    path: str, parameters: dict[str, ParameterConfig], settings: dict[str, SettingConfig]
) -> dict[str, ParameterConfig]:
    """A sweep has the prior of the bare name, unless it is given one under its own."""
    found: dict[str, ParameterConfig] = {}
    for name, prior in parameters.items():
        if not prior.per:
            found.setdefault(name, prior)
            continue
        key = f"{path}.parameters.{name}.per"
        if prior.per not in settings:
            hint = suggest(prior.per, settings)
            raise ValueError(f"{key}: there is no setting {quote(prior.per)}; {hint}")
        sweeps = settings[prior.per].keys
        if not 0 < len(sweeps) == len(set(sweeps)) <= MOST_SWEEPS:
            raise ValueError(
                f"{key}: the setting {prior.per} needs a list of values that all differ, "
                f"{MOST_SWEEPS} at most"
            )
        members = [member_name(stem_of(name), each) for each in sweeps]
        for member in members:
            own = parameters.get(member) or parameters.get(stem_of(name))
            if own is None or own.per not in (None, prior.per):
                raise ValueError(f"{key}: {member} needs a prior with the same per")
            found[member] = own.model_copy(
                update={"per": prior.per, "unit": own.unit or prior.unit}
            )
        for other in parameters:
            if stem_of(other) == stem_of(name) and other not in (stem_of(name), *members):
                raise ValueError(
                    f"{key}: there is no sweep {quote(other)}; {suggest(other, members)}"
                )
        if not parameters.get(stem_of(name), prior).per:
            raise ValueError(f"{key}: give per to {stem_of(name)} itself")
    return found


class StreamConfig(Table):
    """One experiment."""

    HABITS = habits.STREAM_KEYS

    noise: Annotated[str, AfterValidator(_known_noise)]
    models: Annotated[dict[str, ModelConfig], Field(min_length=1)]
    settings: dict[str, SettingConfig] = {}
    shots: Count | None = None
    sigma: Sigma | dict[str, Sigma] | None = None
    outliers: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    interval: Positive | None = None
    seed: Annotated[int, Strict(), Field(ge=0, lt=2**63)] | None = None
    engine: Literal["auto", "rejection", "population", "ars", "compiled"] = "auto"
    particles: Annotated[Count, Field(ge=2, le=10**6)] | None = None
    window: Annotated[Count, Field(ge=16, le=10**6)] = 4096
    rejection: RejectionConfig = RejectionConfig()
    guess: GuessConfig | None = None
    target: list[str] = []
    checks: Annotated[Number, Field(ge=0, le=0.5)] = 0.15
    cost: str | None = None
    batch: Annotated[Count, Field(le=1000)] = 1
    stop: StopConfig | None = None
    columns: dict[str, str | Count | ColumnConfig] = {}
    source: SourceConfig | None = None
    blobs: dict[str, BlobConfig] = {}
    arrays: dict[str, Constants] = {}
    keep: list[str] = []
    allowed: list[str] = []
    deadline: Annotated[Number, Field(gt=0, le=86_400)] | None = None

    @model_validator(mode="after")
    def _one_parameter_for_each_sweep(self) -> Self:
        """With `per`, `a` becomes a[first], a[second] and so on, also among the goals."""
        members: dict[str, dict[str, None]] = {}
        for name, model in self.models.items():
            if any(prior.per for prior in model.parameters.values()):
                parameters = _by_sweep(f"models.{name}", model.parameters, self.settings)
                self.models[name] = model.model_copy(update={"parameters": parameters})
            for each in self.models[name].parameters:
                members.setdefault(stem_of(each), {})[each] = None
        self.target[:] = [each for name in self.target for each in members.get(name, [name])]
        goals = self.stop.sd if self.stop else {}
        for name in [x for x in goals if x in members and x not in members[x]]:
            goal = goals.pop(name)
            goals.update({each: goals.get(each, goal) for each in members[name]})
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        blobs = list(self.blobs.values())
        if blobs and (len(blobs) != 2 or len(blobs[0].place) != len(blobs[1].place)):
            raise ValueError(
                "blobs: give two, whose centres are both numbers or both [I, Q]; for more states, "
                'classify the shots and use noise = "multinomial"'
            )
        if blobs and blobs[0].place == blobs[1].place:
            raise ValueError("blobs: their centres must differ")
        takes = {"shots": self.likelihood.field == "shots", "sigma": self.likelihood.scaled}
        for field, taken in takes.items():
            if getattr(self, field) is not None and not taken:
                raise ValueError(f"{field} is for noise = {kinds_that_take(field)}; remove it")
        for name, model in self.models.items():
            known = [*map(stem_of, model.parameters), *self.settings, *model.define, "mean"]
            for level in set(self.sigma_names) - set(known):
                raise ValueError(
                    f"sigma names {level!r}, which is not a parameter of the model {name!r}; "
                    f"{suggest(level, model.parameters)}"
                )
        return self

    @property
    def likelihood(self) -> Likelihood:
        return look_up(self.noise, tuple((each.place, each.sigma) for each in self.blobs.values()))

    @property
    def labels(self) -> dict[str, list[str]]:
        """Of the settings that have named values."""
        return {name: each.labels for name, each in self.settings.items() if each.labels}

    @property
    def sigma_names(self) -> list[str]:
        """The sigmas that are just a name."""
        sigmas = self.sigma.values() if isinstance(self.sigma, dict) else [self.sigma]
        return list(dict.fromkeys(x for x in sigmas if isinstance(x, str) and x.isidentifier()))

    @property
    def modules(self) -> list[str]:
        """Those that hold a user's own Python code."""
        references = [self.noise, *(model.function for model in self.models.values())]
        return [x.partition(":")[0] for x in references if isinstance(x, str) and ":" in x]

    @property
    def callables(self) -> list[str]:
        """The models whose function is a Python object, which no file can hold."""
        return [name for name, model in self.models.items() if callable(model.function)]

    @property
    def sweep_settings(self) -> set[str]:
        """Those that some parameter is `per`."""
        priors = (prior for model in self.models.values() for prior in model.parameters.values())
        return {prior.per for prior in priors if prior.per}

    def sigma_of(self, channel: str) -> float | str | None:
        return self.sigma.get(channel) if isinstance(self.sigma, dict) else self.sigma

    def stated(self, channel: str) -> float | None:
        """The shots or the sigma that the likelihood takes, if the config has a number for it."""
        sigma = self.sigma_of(channel)
        return self.shots or (
            None if isinstance(sigma, str) or not self.likelihood.field else sigma
        )

    @property
    def drifts(self) -> bool:
        return any(
            each.drift for model in self.models.values() for each in model.parameters.values()
        )

    def fingerprint(self) -> str:
        """Equal for two configs only if the same measurements give them the same belief.

        Of a callable it covers only its own code, and a snapshot checks what that predicts.
        """
        table = self.model_dump(
            exclude_defaults=True,
            exclude={
                **dict.fromkeys(("guess", "target", "checks", "batch", "stop"), True),
                **dict.fromkeys(("columns", "source", "allowed", "deadline"), True),
                "settings": {"__all__": {"unit", "given", "follow"}},
                "models": {
                    "__all__": {"derived": True, "parameters": {"__all__": {"unit"}}},
                    **{name: {"function": True} for name in self.callables},
                },
            },
        )
        for name, model in self.models.items():
            if callable(model.function):
                table["models"][name]["function"] = identity_of(model.function)
        return hashlib.sha256(json.dumps(table).encode()).hexdigest()
