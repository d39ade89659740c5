"""Sorts a figure's points into sweeps, and works out the fitted curve of each.

If one setting varies, the points are one sweep along it. If two do, and one of them only tells
the sweeps of a global fit apart, there is a sweep for each of its values. Any other two make a
raster. With more, with none, or under drift, the points are one series in the order of reading.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nextshot.adapters.plots.fringe import FastFringe, answered, examine, uneven_grid
from nextshot.adapters.plots.points import Points
from nextshot.algorithms.config import SettingConfig, StreamConfig
from nextshot.algorithms.numerics.arrays import Array

_CURVE_POINTS = 2000  # shared among the sweeps
_FEWEST_CURVE_POINTS = 600
_FEW_VALUES = 6  # of a second setting, which read better as curves than as rows of a map


class Sweep(NamedTuple):
    """Some of the points, which stand at `x`, and their fit, which is drawn at `along`."""

    label: str
    chosen: NDArray[np.intp]
    x: Array
    along: Array
    curve: Array  # as `stacked` gives it
    misfit: Array | None
    fringe: FastFringe | None = None


class Layout(NamedTuple):
    """The setting on the horizontal axis, and the one that tells the sweeps apart."""

    across: str | None = None
    per: str | None = None


def layout_of(points: Points) -> Layout | None:
    """None stands for a raster."""
    if points.drifts or len(points.swept) not in (1, 2):
        return Layout()
    return layout_along({name: points.settings[name] for name in points.swept}, points.config)


def layout_along(swept: Mapping[str, Array], config: StreamConfig) -> Layout | None:
    """Given the values of the settings that vary. None unless those make sweeps."""
    if len(swept) == 1:
        return Layout(*swept)
    if len(swept) != 2:
        return None
    counts = {name: len(np.unique(values)) for name, values in swept.items()}
    named = {*config.labels, *config.sweep_settings}
    per, across = sorted(counts, key=lambda name: (name not in named, counts[name]))
    is_few = counts[per] <= _FEW_VALUES < counts[across]
    return Layout(across, per) if across not in config.labels and (per in named or is_few) else None


def sweeps_of(points: Points, layout: Layout) -> list[Sweep]:
    everything = np.arange(len(points.numbers))
    if layout.across is None:
        misfit = points.misfit_at(points.settings)
        return [Sweep("", everything, points.numbers, points.numbers, points.fit, misfit)]
    if layout.per is None:
        return [_sweep(points, "", everything, layout.across, _CURVE_POINTS)]

    setting = points.config.settings[layout.per]
    values = np.unique(points.settings[layout.per])
    size = max(_CURVE_POINTS // len(values), _FEWEST_CURVE_POINTS)
    sweeps = []
    for value in values:
        chosen = np.flatnonzero(points.settings[layout.per] == value)
        sweeps.append(_sweep(points, label_of(setting, value), chosen, layout.across, size))
    return sweeps


def label_of(setting: SettingConfig, value: float) -> str:
    return setting.labels[int(value)] if setting.labels else f"{value:g} {setting.unit}".strip()


def _sweep(points: Points, label: str, chosen: NDArray[np.intp], across: str, size: int) -> Sweep:
    x = points.settings[across][chosen]
    held = {name: values[chosen[:1]] for name, values in points.settings.items()}

    def mean_at(values: Array) -> Array:
        return points.fit_at(held | {across: values})[:, 0]

    # Each curve spans all the points, as an adaptive run may read a sweep in one place alone.
    along = np.unique(points.settings[across])
    if across not in points.config.labels:
        along = uneven_grid(along[0], along[-1], size, points.is_log(across))
    curve = points.fit_at(held | {across: along})
    fringe = None
    if across not in points.config.labels:
        fringe = answered(examine(along, curve[:, 0], x), mean_at)
    # The misfit of a fast fringe is as fast, so it is drawn at the readings alone.
    misfit = points.misfit_at(held | {across: x if fringe else along})
    return Sweep(label, chosen, x, along, curve, misfit, fringe)
