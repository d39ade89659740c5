"""Priors that one stream takes `from` another. The giver is upstream, and the taker downstream."""

import graphlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nextshot.algorithms.config import ParameterConfig, StreamConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.catalogue import units_of
from nextshot.algorithms.validation import quote, suggest

if TYPE_CHECKING:
    from nextshot.algorithms.estimator import Estimator

Taken = Mapping[str, tuple[float, float]]  # a mean and an sd, by "stream.quantity"

_NO_PRIOR = dict.fromkeys(("uniform", "loguniform", "normal"))


def split(origin: str) -> tuple[str, str]:
    """A stream's name may hold dots, and a quantity's cannot."""
    stream, _, quantity = origin.rpartition(".")
    return stream, quantity


def origins(config: StreamConfig) -> list[str]:
    return list(dict.fromkeys(origin for *_, origin in takers(config)))


def upstream(config: StreamConfig) -> list[str]:
    return list(dict.fromkeys(split(origin)[0] for origin in origins(config)))


def takers(config: StreamConfig) -> Iterator[tuple[str, str, str]]:
    """Each model, parameter and origin."""
    for model, table in config.models.items():
        for name, prior in table.parameters.items():
            if prior.origin:
                yield model, name, prior.origin


def takes_a_drifting(config: StreamConfig) -> bool:
    return any(config.models[model].parameters[name].drift for model, name, _ in takers(config))


def require_workable(streams: Mapping[str, StreamConfig]) -> None:
    """Raises ConfigError for a chain that could never be worked through."""
    for name, config in streams.items():
        for model, parameter, origin in takers(config):
            key, giver = _key(name, model, parameter), split(origin)[0]
            if giver not in streams:
                unfilled = "a word in braces must be in this stream's name too"
                hint = unfilled if "{" in giver else suggest(giver, streams)
                raise ConfigError(f"{key}: there is no stream {quote(giver)}; {hint}")
    try:
        graph = {name: upstream(config) for name, config in streams.items()}
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        raise ConfigError(
            f"streams: the priors go round in a cycle, {' -> '.join(error.args[1])}; "
            "give one of these streams a prior of its own"
        ) from None
    for name, config in streams.items():
        for model, parameter, origin in takers(config):
            giver = split(origin)[0]
            if not ((stop := streams[giver].stop) and stop.model_dump(exclude_defaults=True)):
                raise ConfigError(
                    f"{_key(name, model, parameter)}: {quote(giver)} would never finish; give it "
                    "a stopping rule, such as stop.sd or stop.measurements"
                )


def with_taken(config: StreamConfig, taken: Taken) -> StreamConfig:
    def normal(prior: ParameterConfig, mean: float, sd: float) -> dict[str, Any]:
        return {"normal": (mean, sd * (prior.widen or 1.0))}

    for model, name, origin in takers(config):
        if origin in taken:
            prior = config.models[model].parameters[name]
            config = _with_prior(config, model, name, normal(prior, *taken[origin]))
    return config


def provisional(name: str, config: StreamConfig, givers: Mapping[str, "Estimator"]) -> StreamConfig:
    """Until it has taken over a result, a parameter has the prior of the quantity that it names."""
    for model, parameter, origin in takers(config):
        giver, quantity = split(origin)
        key, ours = _key(name, model, parameter), config.models[model].parameters[parameter].unit
        prior = _prior_of(quantity, givers[giver], key)
        for theirs in (units_of(x.config).get(quantity) for x in givers[giver].models):
            if ours and theirs and ours != theirs:
                raise ConfigError(
                    f"{key}: {origin} is in {quote(theirs)} and this in {quote(ours)}, and no unit "
                    "is ever converted; use one unit, or take a derived quantity that has this one"
                )
        config = _with_prior(config, model, parameter, prior)
    return config


def _prior_of(quantity: str, estimator: "Estimator", key: str) -> dict[str, Any]:
    # Whichever model wins, it must have the quantity.
    for model in estimator.models:
        if quantity not in (known := [*model.space.names, *model.derived]):
            raise ConfigError(
                f"{key}: the model {model.name!r} there has no unknown {quote(quantity)}; "
                f"{suggest(quantity, known)}"
            )
    first = estimator.models[0]
    if quantity in first.space.priors:
        return first.space.priors[quantity].model_dump(include=set(_NO_PRIOR))
    points = first.space.draw(2000, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        draws = first.derived[quantity](first.space.values(points))
    low, middle, high = np.nanquantile(draws, [0.16, 0.5, 0.84]).tolist()
    if not 0 < high - low < np.inf:
        raise ConfigError(f"{key}: {quote(quantity)} depends on no unknown; write it as fixed")
    return {"normal": (middle, (high - low) / 2)}


def _with_prior(config: StreamConfig, model: str, name: str, prior: dict[str, Any]) -> StreamConfig:
    table = config.models[model]
    parameter = table.parameters[name].model_copy(update=_NO_PRIOR | prior)
    table = table.model_copy(update={"parameters": table.parameters | {name: parameter}})
    return config.model_copy(update={"models": config.models | {model: table}})


def _key(stream: str, model: str, parameter: str) -> str:
    return f"streams.{stream}.models.{model}.parameters.{parameter}.from"
