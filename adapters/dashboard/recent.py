"""The newest readings, set against the best model's curve."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.adapters.dashboard.curves import CurveWithMisfit
from nextshot.adapters.plots.fringe import (
    Examination,
    FastFringe,
    examine,
    is_too_fast,
    uneven_grid,
)
from nextshot.adapters.plots.sweeps import Layout, label_of, layout_along
from nextshot.adapters.terminal.quantities import format_alike
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.blocks import reading_of, size_of
from nextshot.algorithms.readings.intake import Intake
from nextshot.algorithms.readings.rows import LEARNT, SETTINGS, VALUE, WEIGHT, Row

_FEWEST_IN_SWEEP = 50  # points of a curve, with which one that is too fast can still be told


class Recent:
    """At most `limit` readings of `measurements`, which are oldest first.

    `wanted` is where to predict: at each reading, then at `grid` points if one setting varies. The
    sweeps of a global fit share those points.
    """

    def __init__(
        self,
        config: StreamConfig,
        intake: Intake,
        measurements: Sequence[Measurement],
        limit: int,
        grid: int,
    ) -> None:
        self._config, self._channels, points = config, intake.channels, list[list[Row]]()
        self._ago: list[int] = []
        self.measurements_used = 0
        for used, ago, measurement in _newest_first(measurements, limit):
            with contextlib.suppress(MeasurementError):  # it is from before the config changed
                found = intake.points(measurement, limit)
                if len(points) + len(found) > limit:  # half a trace would look like a fault
                    break
                points[:0], self._ago[:0] = found, [ago] * len(found)
                self.measurements_used = used if found else self.measurements_used
        if not points:
            return
        self._rows = np.array(points).T
        self._settings = dict(zip(config.settings, self._rows[SETTINGS:, 0], strict=True))
        self._varied = [name for name, values in self._settings.items() if np.ptp(values) > 0]
        swept = {name: self._settings[name] for name in self._varied}
        self._across, self._per = layout_along(swept, config) or Layout()
        self._sweeps = np.unique(swept[self._per]) if self._per else np.zeros(1)
        self._grid = self._grid_of(max(grid // len(self._sweeps), min(grid, _FEWEST_IN_SWEEP)))
        self.wanted: dict[str, list[float]] = {
            name: values.tolist() + self._on_grids(name).tolist()
            for name, values in self._settings.items()
        }
        # Whether a higher `limit` or `grid` would mean more to predict.
        self.limited = bool(len(self._grid)) or sum(map(_length, measurements)) > len(points)

    def examination(self, curves: Mapping[str, Curve]) -> Examination:
        """Of whether the curve is too fast to draw. It wants predictions at `along` its values."""
        if len(self._varied) != 1 or self._varied[0] in self._config.labels:
            return None
        means = np.array([each.mean[len(self._ago) :] for each in curves.values()])
        return (yield from examine(self._grid, means, self._settings[self._varied[0]]))

    def along(self, values: Array) -> dict[str, list[float]]:
        """These values of the one setting that varies, with the others held."""
        held = {name: [float(each[0])] for name, each in self._settings.items()}
        return held | {self._varied[0]: values.tolist()}

    def describe(
        self, curves: Mapping[str, Curve], fringe: FastFringe | None = None
    ) -> dict[str, Any]:
        """`curves` is the prediction at `wanted`, and `fringe` the end of their `examination`."""
        return {
            "ago": self._ago,
            "settings": {name: self._setting(name) for name in self._settings},
            "varied": self._varied,
            "sweeps": self._describe_sweeps(),
            "quantity": self._config.likelihood.quantity,
            "channels": {name: self._channel(name, x, fringe) for name, x in curves.items()},
        }

    def _grid_of(self, size: int) -> Array:
        if self._across is None:
            return np.empty(0)
        values = self._settings[self._across]
        if self._across in self._config.labels:
            return np.unique(values)
        return uneven_grid(values.min(), values.max(), size, self._is_log(self._across))

    def _on_grids(self, name: str) -> Array:
        """A setting's value along each sweep's grid in turn."""
        if name == self._across:
            return np.tile(self._grid, len(self._sweeps))
        if name == self._per:
            return np.repeat(self._sweeps, len(self._grid))
        return np.full(len(self._sweeps) * len(self._grid), self._settings[name][0])

    def _describe_sweeps(self) -> dict[str, Any] | None:
        if self._per is None:
            return None
        return {
            "across": self._across,
            "per": self._per,
            "labels": [label_of(self._config.settings[self._per], x) for x in self._sweeps],
            "of_readings": np.searchsorted(self._sweeps, self._settings[self._per]).tolist(),
        }

    def _setting(self, name: str) -> dict[str, Any]:
        setting, values = self._config.settings[name], self._settings[name]
        whole = choose_axis(np.array(setting.bounds), setting.unit)
        return {
            "values": values.tolist(),
            "axis": {
                **choose_axis(values, setting.unit),
                "log": self._is_log(name),
                "labels": setting.labels,
                "whole": {**whole, "frame": setting.bounds, "labels": setting.labels},
            },
        }

    def _is_log(self, name: str) -> bool:
        return self._config.settings[name].scale == "log" and bool(self._settings[name].min() > 0)

    def _channel(self, name: str, curve: Curve, fringe: FastFringe | None) -> dict[str, Any]:
        config, size = self._config, len(self._ago)
        band = np.broadcast_to(np.array(curve[:3]), (3, size + len(self._sweeps) * len(self._grid)))
        likelihood, rows = config.likelihood, self._rows[:, self._channels.index(name)]
        sigma = np.ravel(1.0 if curve.noise_sd is None else curve.noise_sd)[:size]
        sigma, values = np.where(rows[LEARNT], sigma, 1.0), rows[VALUE]
        residuals = likelihood.residual(values, band[0, :size], sigma, rows[WEIGHT])
        bands = np.split(band[:, size:], len(self._sweeps), axis=1)
        along = [{"x": self._grid.tolist(), **_named(each)} for each in bands]
        has_curves = self._per and not any(is_too_fast(each[:1]) for each in bands)
        with np.errstate(all="ignore"):
            variances = likelihood.own_variance(band[0, :size], sigma, rows[WEIGHT])
            sds = np.sqrt(variances) + np.zeros(size)
        misfit = None
        if isinstance(curve, CurveWithMisfit):
            expected = band[0, :size] + curve.misfit[:size]
            misfit = likelihood.residual(expected, band[0, :size], sigma, rows[WEIGHT]).tolist()
        return {
            "values": values.tolist(),
            "sds": sds.tolist(),
            "residuals": residuals.tolist(),
            "misfit": misfit,
            "fit": _named(band[:, :size]),
            "curve": along[0] if len(self._varied) == 1 else None,
            "curves": along if has_curves else None,
            "fringe": fringe and self._fringe(fringe, self._channels.index(name), values, sds),
            "axis": choose_axis(values, ""),
        }

    def _fringe(
        self, fringe: FastFringe, channel: int, values: Array, sds: Array
    ) -> dict[str, Any]:
        found: dict[str, Any] = {
            "x": fringe.x.tolist(),
            "lower": fringe.lower[channel].tolist(),
            "upper": fringe.upper[channel].tolist(),
            "folded": None,
        }
        if (period := fringe.period) and (folded := fringe.folded(channel, values, sds)):
            unit = self._config.settings[self._varied[0]].unit
            found["folded"] = {name: each.tolist() for name, each in folded._asdict().items()}
            found["folded"]["axis"] = {"frame": [-folded.reach, folded.reach]}
            found["folded"]["period"] = period
            found["folded"]["text"] = format_alike([period], period, period / 10, unit)
        return found


def _newest_first(
    measurements: Sequence[Measurement], limit: int
) -> Iterator[tuple[int, int, Measurement]]:
    """Each trace or reading, of a block its last `limit`, after two counts.

    They are of the measurements gone through, and of the traces and readings that are newer.
    """
    newer = 0
    for used, measurement in enumerate(reversed(measurements), 1):
        size = size_of(measurement)
        for back in range(min(size, limit)):
            yield used, newer + back, reading_of(measurement, -1 - back)
        newer += size


def _named(band: Array) -> dict[str, list[float]]:
    return dict(zip(("mean", "low", "high"), band.tolist(), strict=True))


def _length(measurement: Measurement) -> int:
    value = measurement.value
    first = next(iter(value.values())) if isinstance(value, dict) and value else value
    return len(first) if isinstance(first, list) else 1
