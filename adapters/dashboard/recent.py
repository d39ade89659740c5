"""The newest readings, set against the best model's curve."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import SINGLE_CHANNEL, Measurement
from nextshot.algorithms.numerics.arrays import Array


class Recent:
    """At most `limit` readings of `measurements`, which are oldest first and not empty.

    `wanted` is where to predict: at each reading, then at `grid` points if one setting varies.
    """

    def __init__(
        self, config: StreamConfig, measurements: Sequence[Measurement], limit: int, grid: int
    ) -> None:
        self._config = config
        self._picks: list[tuple[Measurement, int]] = []
        self._ago: list[int] = []
        for ago, measurement in enumerate(reversed(measurements)):
            length = _length(measurement)
            indices = range(0, length, math.ceil(length / limit))
            if len(self._picks) + len(indices) > limit:  # half a trace would look like a fault
                break
            self._picks[:0] = [(measurement, index) for index in indices]
            self._ago[:0] = [ago] * len(indices)
        self._settings = {
            name: np.array([_at(each.settings[name], index) for each, index in self._picks])
            for name in config.settings
        }
        self._varied = [name for name, values in self._settings.items() if np.ptp(values) > 0]
        self._grid = np.empty(0)
        if len(self._varied) == 1:
            values = self._settings[self._varied[0]]
            space = np.geomspace if self._is_log(self._varied[0]) else np.linspace
            self._grid = space(values.min(), values.max(), grid)
        self.wanted: dict[str, list[float]] = {
            name: values.tolist()
            + (self._grid.tolist() if name in self._varied else [values[0]] * len(self._grid))
            for name, values in self._settings.items()
        }
        self.measurements_used = self._ago[0] + 1
        # Whether a higher `limit` or `grid` would mean more to predict.
        self.limited = bool(len(self._grid)) or sum(map(_length, measurements)) > len(self._picks)

    def describe(self, curves: Mapping[str, Curve]) -> dict[str, Any]:
        """`curves` is the prediction at `wanted`."""
        return {
            "ago": self._ago,
            "settings": {name: self._setting(name) for name in self._settings},
            "varied": self._varied,
            "quantity": self._config.likelihood.quantity,
            "channels": {name: self._channel(name, curve) for name, curve in curves.items()},
        }

    def _setting(self, name: str) -> dict[str, Any]:
        setting, values = self._config.settings[name], self._settings[name]
        whole = choose_axis(np.array(setting.bounds), setting.unit)
        return {
            "values": values.tolist(),
            "axis": {
                **choose_axis(values, setting.unit),
                "log": self._is_log(name),
                "whole": {**whole, "frame": setting.bounds},
            },
        }

    def _is_log(self, name: str) -> bool:
        return self._config.settings[name].scale == "log" and bool(self._settings[name].min() > 0)

    def _channel(self, name: str, curve: Curve) -> dict[str, Any]:
        config, size = self._config, len(self._picks)
        band = np.broadcast_to(np.array(curve[:3]), (3, size + len(self._grid)))
        likelihood, reads, given = config.likelihood, self._column(name, "value", math.nan), None
        if likelihood.field:
            given = self._column(name, likelihood.field, config.given or curve.noise_sd or math.nan)
        band, values = likelihood.possible(band), likelihood.value(reads, given)
        residuals = likelihood.residual(reads, band[0, :size], given)
        along = {"x": self._grid.tolist(), **_named(band[:, size:])}
        return {
            "values": values.tolist(),
            "residuals": residuals.tolist(),
            "fit": _named(band[:, :size]),
            "curve": along if len(self._grid) else None,
            "axis": choose_axis(values, ""),
        }

    def _column(self, channel: str, field: str, default: float) -> Array:
        column = []
        for measurement, index in self._picks:
            given = getattr(measurement, field)
            given = given.get(channel) if isinstance(given, dict) else given
            column.append(default if given is None else _at(given, index))
        return np.array(column, dtype=np.float64)


def _named(band: Array) -> dict[str, list[float]]:
    return dict(zip(("mean", "low", "high"), band.tolist(), strict=True))


def _length(measurement: Measurement) -> int:
    value = measurement.value
    first = next(iter((value if isinstance(value, dict) else {SINGLE_CHANNEL: value}).values()))
    return len(first) if isinstance(first, list) else 1


def _at(numbers: float | list[float], index: int) -> float:
    return numbers[index] if isinstance(numbers, list) else numbers
