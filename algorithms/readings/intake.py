"""Checks a measurement against its stream's config, and turns it into rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from nextshot.algorithms.config import SettingConfig, StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.likelihoods.base import Span
from nextshot.algorithms.models.outliers import Outliers
from nextshot.algorithms.readings.rows import Row
from nextshot.algorithms.validation import quote, suggest

_SLACK = 0.25  # how far outside its range a setting may be, as a share of the range


class Intake:
    """Depends on the config alone, so any thread may use it."""

    def __init__(self, config: StreamConfig, channels: Sequence[str], spans: list[Span]) -> None:
        self._config, self._channels, self._spans = config, list(channels), spans
        self._likelihood, self._outliers = config.likelihood, Outliers(config.outliers)
        self._field, self._given = self._likelihood.field, config.given
        self._accepted = {name: _accepted(each) for name, each in config.settings.items()}
        self._learns_sigma = isinstance(config.sigma, str)

    def rows(self, measurement: Measurement) -> list[Row]:
        """In the order of the trace's points, and within a point in that of the channels."""
        fields = self._fields(measurement)
        if list not in map(type, fields):
            return self._point(fields)
        return [
            row for point in zip(*self._columns(fields), strict=True) for row in self._point(point)
        ]

    def check(self, measurement: Measurement) -> None:
        """Refuses what `rows` would, but tries only those points of a trace that could fail."""
        fields = self._fields(measurement)
        if list not in map(type, fields):
            self._point(fields)
            return
        columns, first = self._columns(fields), len(self._accepted)
        suspects = {0, *(each.index(end(each)) for each in columns[:first] for end in (min, max))}
        reads, givens = columns[first:][: len(self._channels)], columns[-len(self._channels) :]
        for pair in () if self._likelihood.normal else zip(reads, givens, strict=True):
            distinct = {each: index for index, each in enumerate(zip(*pair, strict=True))}
            suspects.update(distinct.values())
        for index in sorted(suspects):
            self._point([column[index] for column in columns])

    def _fields(self, measurement: Measurement) -> list[Any]:
        """The settings, each channel's value, then each channel's shots or sigma."""
        _require_keys("settings", measurement.settings, self._accepted)
        settings = [measurement.settings[name] for name in self._accepted]
        values = self._by_channel("value", measurement.value, shared=False)
        given = getattr(measurement, self._field) if self._field else None
        return [*settings, *values, *self._by_channel(self._field or "", given, shared=True)]

    def _by_channel(self, field: str, given: Any, shared: bool) -> list[Any]:
        if isinstance(given, dict):
            if self._channels == [SINGLE_CHANNEL] and SINGLE_CHANNEL not in given:
                raise MeasurementError(f"{field}: should be a number, as there are no channels")
            _require_keys(field, given, self._channels)
            return [given[name] for name in self._channels]
        if len(self._channels) > 1 and not shared:
            channels = ", ".join(self._channels)
            raise MeasurementError(f"{field}: should be a table with the channels {channels}")
        return [given] * len(self._channels)

    def _columns(self, fields: list[Any]) -> list[list[Any]]:
        """The fields of a trace, as lists of one length."""
        values = fields[len(self._accepted) :][: len(self._channels)]
        names = [f"settings.{name}" for name in self._accepted]
        channels = [f".{each}" for each in self._channels] if len(values) > 1 else [""]
        names += [field + each for field in ("value", self._field or "") for each in channels]
        lists = [pair for pair in zip(names, fields, strict=True) if isinstance(pair[1], list)]
        if not all(isinstance(each, list) for each in values):
            raise MeasurementError(f"value: should be a list, as {lists[0][0]} is one")
        for name, each in lists:
            if len(each) != len(values[0]):
                raise MeasurementError(
                    f"{name}: has {len(each)} entries, but value{channels[0]} has {len(values[0])}"
                )
        return [each if isinstance(each, list) else [each] * len(values[0]) for each in fields]

    def _point(self, fields: Sequence[Any]) -> list[Row]:
        first, channels = len(self._accepted), len(self._channels)
        settings = fields[:first]
        for setting, (name, (low, high)) in zip(settings, self._accepted.items(), strict=True):
            if not low <= setting <= high:
                allowed = self._config.settings[name]
                raise MeasurementError(
                    f"settings.{name}: {setting:.6g} is well outside {allowed.bounds[0]:.6g} to "
                    f"{allowed.bounds[1]:.6g} {allowed.unit}".rstrip()
                    + "; is the unit wrong?"
                )
        rows, likelihood, outliers = [], self._likelihood, self._outliers
        for channel in range(channels):
            read, given = fields[first + channel], fields[first + channels + channel] or self._given
            if given is None and self._field and not self._learns_sigma:
                raise MeasurementError(
                    f"{self._field}: this is required, as the stream's config has no {self._field}"
                )
            constant = likelihood.log_constant(read, given) + outliers.log_real
            junk = likelihood.log_outlier_density(read, given, self._spans[channel])
            junk += outliers.log_junk
            value, weight = likelihood.value(read, given), likelihood.weight(given)
            learnt = float(self._learns_sigma and given is None)
            statistics = (value, weight, constant, junk, junk, 1.0, 0.0)
            rows.append((*statistics, 0.0, learnt, float(channel), *settings))
        return rows


def _accepted(setting: SettingConfig) -> tuple[float, float]:
    low, high = setting.bounds
    if setting.scale == "log":
        return low / 2, high * 2
    slack = _SLACK * ((high - low) or abs(high) or 1.0)
    return low - slack, high + slack


def _require_keys(
    field: str, given: Mapping[str, Any], known: Mapping[str, Any] | list[str]
) -> None:
    for name in given:
        if name not in known:
            raise MeasurementError(f"{field}: unknown name {quote(name)}; {suggest(name, known)}")
    if len(given) < len(known):
        missing = next(name for name in known if name not in given)
        raise MeasurementError(f"{field}.{missing}: this is required")
