"""Checks a measurement against its stream's config, and turns it into rows."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

from nextshot.algorithms.config import SettingConfig, StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.models.likelihoods.base import Span
from nextshot.algorithms.models.outliers import Outliers
from nextshot.algorithms.readings.blocks import is_block
from nextshot.algorithms.readings.rows import Row
from nextshot.algorithms.readings.selection import Selection
from nextshot.algorithms.validation import quote, suggest

_SLACK = 0.25  # how far outside its range a setting may be, as a share of the range
_ROUNDED = 0.01  # how far off a sweep's value it may be, as a share of the way to the next


class Intake:
    """Depends on the config alone, so any thread may use it."""

    def __init__(self, config: StreamConfig, channels: Sequence[str], spans: list[Span]) -> None:
        self._config, self.channels, self._spans = config, list(channels), spans
        self._likelihood, self._outliers = config.likelihood, Outliers(config.outliers)
        self._field, self.parts = self._likelihood.field, self._likelihood.parts(channels)
        self._stated = [config.stated(channel) for channel in channels]
        self._learns_sigma = [config.sigma_of(channel) is not None for channel in channels]
        self._accepted = {name: accepted_range(each) for name, each in config.settings.items()}
        self._labels, self.selection = config.labels, Selection(config, self.parts)
        self._selects = bool(self.selection)
        self._sweeps = {name: config.settings[name].numbers for name in config.sweep_settings}

    def rows(self, measurement: Measurement) -> list[Row]:
        """In the order of the trace's points, and within a point in that of the channels."""
        fields = self._fields(measurement)
        if list not in map(type, fields) and not self._selects:
            return self._point(fields)
        points = zip(*self._kept(fields, measurement), strict=True)
        return [row for point in points for row in self._point(point)]

    def block(self, measurement: Measurement) -> list[tuple[list[float], list[Row]]]:
        """The settings and the rows of each reading. One that `keep` leaves out has no rows."""
        columns = self._columns(self._fields(measurement))
        keeps = self._keeps(columns, measurement)
        settings = len(self._accepted)
        readings = []
        for index, point in enumerate(zip(*columns, strict=True)):
            rows = self._reading(point, index) if keeps[index] else []
            readings.append((list(point[:settings]), rows))
        return readings

    def points(self, measurement: Measurement, most: int) -> list[list[Row]]:
        """The rows of each point, for so many at most, which are evenly spread over a trace."""
        columns = self._kept(self._fields(measurement), measurement)
        picks = range(0, len(columns[0]), math.ceil(len(columns[0]) / most) or 1)
        return [self._point([column[index] for column in columns]) for index in picks]

    def check(self, measurement: Measurement) -> None:
        """Refuses what `rows` would, but tries only those points of a trace that could fail."""
        fields = self._fields(measurement)
        if list not in map(type, fields) and not self._selects:
            self._point(fields)
            return
        columns = self._kept(fields, measurement)
        first = len(self._accepted)
        if not columns[0]:
            return
        suspects = {0, *(each.index(end(each)) for each in columns[:first] for end in (min, max))}
        for name, column in zip(self._accepted, columns, strict=False):
            if name in self._sweeps:
                suspects.update({each: index for index, each in enumerate(column)}.values())
        if self._likelihood.refuses:
            readings = enumerate(zip(*columns[first:], strict=True))
            suspects.update({each: index for index, each in readings}.values())
        try:
            for index in sorted(suspects):
                self._point([column[index] for column in columns])
        except MeasurementError:
            if is_block(measurement):
                self.block(measurement)  # This names the first reading that is at fault.
            raise

    def _reading(self, point: Sequence[Any], index: int) -> list[Row]:
        try:
            return self._point(point)
        except MeasurementError as error:
            raise MeasurementError(f"{error} (at index {index} of the block)") from None

    def _fields(self, measurement: Measurement) -> list[Any]:
        """The settings, each part of the value, then each channel's shots or sigma."""
        _require_keys("settings", measurement.settings, self._accepted)
        settings = [measurement.settings[name] for name in self._accepted]
        if self._labels or not {float}.issuperset(map(type, settings)):
            settings = list(map(self._as_numbers, self._accepted, settings))
        values = self._by_name("value", measurement.value, self.parts)
        given = getattr(measurement, self._field) if self._field else None
        return [*settings, *values, *self._by_name(self._field or "", given, self.channels)]

    def _as_numbers(self, name: str, setting: Any) -> Any:
        items, labels = setting if isinstance(setting, list) else [setting], self._labels.get(name)
        if not labels:
            if isinstance(items[0], str):
                raise MeasurementError(
                    f"settings.{name}: should be a number, not {quote(items[0])}"
                )
            return setting
        for unknown in set(items) - set(labels):
            choices = ", ".join(map(repr, labels))
            raise MeasurementError(f"settings.{name}: {quote(unknown)} is not one of {choices}")
        indices = [float(labels.index(each)) for each in items]
        return indices if isinstance(setting, list) else indices[0]

    def _kept(self, fields: list[Any], measurement: Measurement) -> list[list[Any]]:
        """Each field, as a list over the points that `keep` lets through."""
        columns = self._columns(fields) if list in map(type, fields) else [[x] for x in fields]
        if not self._selects:
            return columns
        keeps = self._keeps(columns, measurement)
        return [list(compress(each, keeps)) for each in columns]

    def _keeps(self, columns: list[list[Any]], measurement: Measurement) -> list[bool]:
        if not self._selects:
            return [True] * len(columns[0])
        known = dict(zip([*self._accepted, *self.parts], columns, strict=False))
        return list(self.selection.keeps(known, measurement, len(columns[0])).tolist())

    def _by_name(self, field: str, given: Any, names: list[str]) -> list[Any]:
        if isinstance(given, dict):
            if names == [SINGLE_CHANNEL] and SINGLE_CHANNEL not in given:
                raise MeasurementError(f"{field}: should be a number, as there are no channels")
            _require_keys(field, given, names)
            return [given[name] for name in names]
        if len(names) > 1 and field == "value":
            raise MeasurementError(f"value: should be a table with the channels {', '.join(names)}")
        return [given] * len(names)

    def _columns(self, fields: list[Any]) -> list[list[Any]]:
        """The fields of a trace, as lists of one length."""
        values = fields[len(self._accepted) :][: len(self.parts)]
        names = [f"settings.{name}" for name in self._accepted]
        for field, keys in (("value", self.parts), (self._field or "", self.channels)):
            names += [f"{field}.{key}" if len(keys) > 1 else field for key in keys]
        lists = [pair for pair in zip(names, fields, strict=True) if isinstance(pair[1], list)]
        if not all(isinstance(each, list) for each in values):
            raise MeasurementError(f"value: should be a list, as {lists[0][0]} is one")
        for name, each in lists:
            if len(each) != len(values[0]):
                raise MeasurementError(
                    f"{name}: has {len(each)} entries, but {names[len(self._accepted)]} has "
                    f"{len(values[0])}"
                )
        return [each if isinstance(each, list) else [each] * len(values[0]) for each in fields]

    def _point(self, fields: Sequence[Any]) -> list[Row]:
        first, channels = len(self._accepted), len(self.channels)
        settings = fields[:first]
        for setting, (name, (low, high)) in zip(settings, self._accepted.items(), strict=True):
            if not low <= setting <= high:
                allowed = self._config.settings[name]
                raise MeasurementError(
                    f"settings.{name}: {setting:.6g} is well outside {allowed.bounds[0]:.6g} to "
                    f"{allowed.bounds[1]:.6g} {allowed.unit}".rstrip()
                    + "; is the unit wrong?"
                )
            if name in self._sweeps and not _is_listed(setting, self._sweeps[name]):
                raise MeasurementError(
                    f"settings.{name}: {setting:.12g} is not one of its values, and a parameter is "
                    f"per {name}; add it to them"
                )
        rows, likelihood, outliers = [], self._likelihood, self._outliers
        reads, givens = likelihood.by_channel(fields[first:-channels], fields[-channels:])
        for channel in range(channels):
            read, given = reads[channel], givens[channel] or self._stated[channel]
            if given is None and self._field and not self._learns_sigma[channel]:
                raise MeasurementError(
                    f"{self._field}: this is required, as the stream's config has no {self._field}"
                )
            constant = likelihood.log_constant(read, given) + outliers.log_real
            junk = likelihood.log_outlier_density(read, given, self._spans[channel])
            junk += outliers.log_junk
            value, weight = likelihood.value(read, given), likelihood.weight(given)
            learnt = float(self._learns_sigma[channel] and given is None)
            statistics = (value, weight, constant, junk, junk, 1.0, 0.0)
            rows.append((*statistics, 0.0, learnt, float(channel), *settings))
        return rows


def accepted_range(setting: SettingConfig) -> tuple[float, float]:
    low, high = setting.bounds
    if setting.scale == "log":
        return low / 2, high * 2
    slack = _SLACK * ((high - low) or abs(high) or 1.0)
    return low - slack, high + slack


def _is_listed(setting: float, values: list[float]) -> bool:
    nearest, *others = sorted(abs(setting - each) for each in values)
    return nearest <= _ROUNDED * min(others, default=abs(setting))


def _require_keys(
    field: str, given: Mapping[str, Any], known: Mapping[str, Any] | list[str]
) -> None:
    for name in given:
        if name not in known:
            raise MeasurementError(f"{field}: unknown name {quote(name)}; {suggest(name, known)}")
    if len(given) < len(known):
        missing = next(name for name in known if name not in given)
        raise MeasurementError(f"{field}.{missing}: this is required")
