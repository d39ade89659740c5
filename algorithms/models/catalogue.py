"""Looks up the built-in models by name, and turns `builtin = "name"` into an ordinary formula."""

from collections.abc import Collection

from nextshot.algorithms.config import DerivedConfig, ModelConfig, stem_of
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.builtins import COUNTED, SINGLE, Builtin
from nextshot.algorithms.validation import quote, suggest

NAMES = (*SINGLE, *COUNTED)
_RECIPROCALS = {"s": "Hz", "ms": "kHz", "us": "MHz", "µs": "MHz", "ns": "GHz", "ps": "THz"}


def look_up(name: str, n: int | None = None) -> Builtin:
    """The model called `name`, with `n` lines or tones (one by default) if it has any."""
    if name in COUNTED:
        return COUNTED[name](n or 1)
    if name not in SINGLE:
        raise ConfigError(f"there is no built-in model {quote(name)}; {suggest(name, NAMES)}")
    if n is not None:
        raise ConfigError(f"{name!r} takes no n, which is for {', '.join(COUNTED)}; remove it")
    return SINGLE[name]


def expand(model: ModelConfig, settings: Collection[str] | None = None) -> ModelConfig:
    """`model` with its built-in written out. Key paths in errors are relative to its table.

    Given the names of the stream's `settings`, it also checks that those it needs are there.
    """
    if model.builtin is None:
        return model
    try:
        builtin = look_up(model.builtin, model.n)
    except ConfigError as error:
        raise ConfigError(f"{'n' if model.builtin in NAMES else 'builtin'}: {error}") from None
    given = dict.fromkeys(map(stem_of, model.parameters))
    for name, part in builtin.parameters.items():
        if name not in given:
            spare = [each for each in given if each not in builtin.parameters]
            raise ConfigError(
                f"parameters.{name}: the built-in model {model.builtin!r} needs a prior for {name} "
                f"({part.meaning}), such as {name} = {part.text}"
                + (f"; its formula has no {', '.join(map(quote, spare))}" if spare else "")
            )
    for name, part in builtin.settings.items():
        if settings is not None and name not in settings and name not in given:
            raise ConfigError(
                f"builtin: {model.builtin!r} needs the stream to have a setting called {name} "
                f"({part.meaning}), such as {name} = {part.text}"
            )
    taken = {*given, *(settings or ())}
    derived = {
        name: DerivedConfig(formula=part.text, unit=unit)
        if (unit := _unit(part.unit, model))
        else part.text
        for name, part in builtin.derived.items()
        if name not in taken
    }
    return model.model_copy(
        update={
            "builtin": None,
            "n": None,
            "formula": builtin.formula,
            "define": builtin.define | model.define,
            "constraints": [*builtin.constraints, *model.constraints],
            "derived": derived | model.derived,
        }
    )


def units_of(model: ModelConfig) -> dict[str, str]:
    """Of its parameters and derived quantities."""
    derived = {name: x.unit for name, x in expand(model).derived.items() if not isinstance(x, str)}
    units = {name: each.unit for name, each in model.parameters.items()} | derived
    # Without compiling it, any derived quantity may turn out to have a value for each sweep.
    sweeps = dict.fromkeys(name.removeprefix(stem_of(name)) for name in model.parameters)
    return units | {name + sweep: unit for name, unit in derived.items() for sweep in sweeps}


def _unit(recipe: str, model: ModelConfig) -> str:
    """From the units that the user gave the parameters; see `Part`."""
    how, *names = recipe.split() or [""]
    by_stem = {stem_of(name): each.unit for name, each in model.parameters.items()}
    units = [by_stem[name] for name in names]
    if not (units and units[-1]):
        return ""
    if how == "as":
        return "·".join(filter(None, units))
    pairs = _RECIPROCALS | {frequency: time for time, frequency in _RECIPROCALS.items()}
    return pairs[units[0]] if how == "inverse" and units[0] in pairs else f"1/{units[0]}"
