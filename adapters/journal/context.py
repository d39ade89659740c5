"""What a measurement left unsaid, and the daemon supplied when it arrived.

A count of 12 means nothing without its `shots`, nor a delay of 3 without its unit. The config may
be edited later, so the journal keeps these in the measurement's own JSON, under one more key.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field

from nextshot.adapters.journal.units import powers_of_ten, scaled
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.validation import Table

if TYPE_CHECKING:
    from nextshot.algorithms.config import StreamConfig

CONTEXT_KEY = "nextshot_context"

_Sigma = Annotated[float, Field(ge=1e-100, le=1e100)]


class Context(Table):
    """`sigma` has only what the config gave as a number, and `units` only the settings with one."""

    shots: Annotated[int, Field(ge=1, le=10**15)] | None = None
    sigma: _Sigma | dict[str, _Sigma] | None = None
    units: dict[str, str] = Field({})
    clock_step: float = Field(0.0, description="Seconds by which the host's clock was just set.")

    @classmethod
    def of(cls, config: "StreamConfig") -> Self:
        sigma = _stated_sigma(config) if config.likelihood.field == "sigma" else None
        units = {name: each.unit for name, each in config.settings.items() if each.unit}
        return cls(shots=config.shots, sigma=sigma, units=units)

    def added_to(self, measurement_json: str) -> str:
        """The measurement as the journal stores it."""
        own = self.model_dump_json(exclude_defaults=True)
        if own == "{}":
            return measurement_json
        return f'{measurement_json.rstrip().removesuffix("}")},"{CONTEXT_KEY}":{own}}}'

    def noise_fields(self, measurement: Measurement, config: "StreamConfig") -> dict[str, Any]:
        """The `shots` or `sigma` to give the measurement, where the config's is no longer its own.

        A sigma that the config learns is part of the model, and so holds for all readings.
        """
        if self.shots not in (None, config.shots) and measurement.shots is None:
            return {"shots": self.shots} if config.likelihood.field == "shots" else {}
        if self.sigma in (None, config.sigma) or measurement.sigma is not None:
            return {}
        if config.likelihood.field != "sigma" or isinstance(config.sigma, str):
            return {}
        if not isinstance(config.sigma, dict) and not isinstance(self.sigma, dict):
            return {"sigma": self.sigma}
        channels = list(measurement.value) if isinstance(measurement.value, dict) else ["value"]
        return {"sigma": {name: self._sigma_of(name, config) for name in channels}}

    def _sigma_of(self, channel: str, config: "StreamConfig") -> float:
        """Zero leaves this channel to the config."""
        if isinstance(config.sigma_of(channel), str):
            return 0.0
        return self.sigma.get(channel, 0.0) if isinstance(self.sigma, dict) else self.sigma or 0.0


def has_context(measurement_json: str | None) -> bool:
    return f'"{CONTEXT_KEY}":' in (measurement_json or "")


def take_context(measurement: Measurement) -> object:
    """Removes the key from a measurement that has just been parsed, and returns what it held."""
    measurement.model_fields_set.discard(CONTEXT_KEY)
    return (measurement.model_extra or {}).pop(CONTEXT_KEY, None)


def converted(
    settings: Mapping[str, Any], units: Mapping[str, str], config: "StreamConfig"
) -> dict[str, Any]:
    """The settings, from those units to the config's. One that does not convert is dropped."""
    found = dict(settings)
    for name, unit in units.items():
        if name not in config.settings or name not in settings:
            continue
        power = powers_of_ten(unit, config.settings[name].unit)
        if power is None:
            del found[name]
        elif power:
            found[name] = _scaled(settings[name], power)
    return found


def _scaled(setting: Any, power: int) -> Any:
    if isinstance(setting, list):
        return [_scaled(each, power) for each in setting]
    return scaled(setting, power) if isinstance(setting, float) else setting


def _stated_sigma(config: "StreamConfig") -> float | dict[str, float] | None:
    if isinstance(config.sigma, dict):
        return {name: x for name, x in config.sigma.items() if not isinstance(x, str)} or None
    return None if isinstance(config.sigma, str) else config.sigma
