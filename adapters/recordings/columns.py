"""Which column of a table feeds which field of a measurement."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, MeasurementError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.validation import parse, suggest


@dataclass(frozen=True)
class Columns:
    """What a stream wants of a table."""

    settings: tuple[str, ...]
    channels: tuple[str, ...]
    required: dict[str, str | int]  # a header, or a position from 1
    optional: tuple[str, ...]  # used if the table has a column of that very name

    @classmethod
    def of(cls, config: StreamConfig, channels: Sequence[str]) -> "Columns":
        needed = [*config.settings, *channels]
        if len(set(needed)) < len(needed):
            raise ConfigError("settings: to replay a table, name no setting as a channel or value")
        extras = [field] if (field := config.likelihood.field) else []
        known = list(dict.fromkeys([*needed, *extras, "time"]))
        for key in config.columns:
            if key not in known:
                raise ConfigError(f"columns: unknown key {key!r}; {suggest(key, known)}")
        for name, setting in config.settings.items():
            _require_same_unit(name, setting.unit, str(config.columns.get(name, "")))
        required = {key: key for key in needed} | config.columns
        # Many files have a clock column in some local format; without drift it does not matter.
        useful = [*extras, "time"] if config.drifts else extras
        optional = tuple(key for key in useful if key not in required)
        return cls(tuple(config.settings), tuple(channels), required, optional)

    @property
    def names(self) -> list[str]:
        """The headers that the table must have."""
        return [column for column in self.required.values() if isinstance(column, str)]

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """Each key's index. ValueError if a name is absent, or is there twice."""
        positions: dict[str, int] = {}
        for key, column in self.required.items():
            found = [column - 1] if isinstance(column, int) else find_name(column, header)
            if not found:
                raise ValueError(f"no column is named {column!r}")
            if twin := next((other for other in positions if positions[other] == found[0]), None):
                raise ValueError(f"{twin} and {key} are both given column {found[0] + 1}")
            positions[key] = _only(key, found)
        for key in self.optional:
            if found := [i for i in find_name(key, header) if i not in positions.values()]:
                positions[key] = _only(key, found)
        return positions

    def is_clock(self, key: str) -> bool:
        return key == "time" and key not in self.settings + self.channels

    def measurement(self, numbers: Mapping[str, float]) -> Measurement:
        fields = dict(numbers)
        settings = {name: fields.pop(name) for name in self.settings}
        values = {name: fields.pop(name) for name in self.channels}
        value = values[SINGLE_CHANNEL] if self.channels == (SINGLE_CHANNEL,) else values
        return parse(
            Measurement, {"settings": settings, "value": value, **fields}, MeasurementError
        )


def normalised(name: str) -> str:
    """Equal for names that look the same, such as those with either of Unicode's two µ."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def find_name(name: str, header: Sequence[str]) -> list[int]:
    name, names = normalised(name), [normalised(each).strip("'") for each in header]
    exact = [i for i, each in enumerate(names) if each == name]
    # Case is meaning in a symbol or a unit (t and T, mHz and MHz), but not in a word.
    if exact or len(name) < 4:
        return exact
    return [i for i, each in enumerate(names) if _folded(each) == _folded(name)]


def _require_same_unit(setting: str, unit: str, header: str) -> None:
    """Nothing is converted, so a column in µs for a setting in ns would be a silent misread."""
    stated = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", header)
    ours, theirs = (
        normalised(each).replace("μ", "u") for each in (unit, stated[1] if stated else "")
    )
    matches = [re.fullmatch("[pnumkMGT]?(s|Hz|V|A|W|m|T|K)", each) for each in (ours, theirs)]
    if ours != theirs and matches[0] and matches[1] and matches[0][1] == matches[1][1]:
        raise ConfigError(
            f"columns.{setting}: {header!r} is in {theirs}, but the setting is in {unit}; units "
            "are not converted, so write the setting and the priors in the file's unit"
        )


def _folded(name: str) -> str:
    return re.sub(r"^[^(\[]+", lambda words: words[0].lower(), name)


def _only(key: str, found: list[int]) -> int:
    if len(found) > 1:
        listed = " and ".join(str(index + 1) for index in found)
        raise ValueError(f"columns {listed} have the same name, so give {key} a position")
    return found[0]
