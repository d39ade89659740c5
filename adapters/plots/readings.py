"""Draws the readings beside the fit: along a setting, as a raster, or in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import SubFigure

from nextshot.adapters.plots.history import History, stacked
from nextshot.adapters.plots.style import DATA, FIT, MISFIT, axis_unit, labelled, plain_ticks
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import SINGLE_CHANNEL
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import LEARNT, SETTINGS, VALUE, WEIGHT

_CURVE_POINTS = 2000
_REPEATS = 4  # of each setting on average, from which their mean is drawn
_MANY = 300  # points


class Shown:
    """The readings of a history, which has some. Arrays are (channels, points)."""

    def __init__(self, history: History, estimator: Estimator, model: str) -> None:
        self._estimator, self._model, self._config = estimator, model, estimator.config
        points, self._drifts = history.points.items, history.drifts
        rows = np.array([each.rows for each in points]).T
        self._numbers = np.array([each.number for each in points], dtype=np.float64)
        settings, names = rows[SETTINGS:, 0], list(self._config.settings)
        self._swept = [name for name, each in zip(names, settings, strict=True) if np.ptp(each)]
        self._label = (
            "data" if history.points.stride == 1 else f"data (1 in {history.points.stride})"
        )
        distinct, group = np.unique(settings, axis=1, return_inverse=True)
        pools = self._swept and not self._drifts and len(points) >= _REPEATS * distinct.shape[1]
        self._settings = dict(zip(names, distinct if pools else settings, strict=True))
        group = group.ravel() if pools else np.arange(len(points))
        if self._drifts:
            self._fit = np.stack([each.fits[model] for each in points], axis=2)
        else:
            self._fit = self._predicted(self._settings) + np.zeros(group.max() + 1)
        likelihood, means = self._config.likelihood, self._fit[:, 0, group]
        with np.errstate(all="ignore"):
            sigmas = np.where(rows[LEARNT], self._fit[:, 3, group], 1.0)
            precisions = 1 / likelihood.own_variance(means, sigmas, rows[WEIGHT]) + 0 * means
        precisions = np.nan_to_num(precisions, nan=1e-300)
        sums, totals = (
            np.array([np.bincount(group, x) for x in each])
            for each in (precisions * rows[VALUE], precisions)
        )
        self._values = sums / totals if pools else rows[VALUE]
        self._sds = np.where(totals > 1e-250, totals**-0.5, np.nan)
        self._label += ", averaged" * bool(pools)
        self._dots: dict[str, Any] = {
            "color": DATA,
            "markersize": 4 if len(totals[0]) < _MANY else 1.5,
            "markeredgewidth": 0,
        }
        self._curve = self._fit
        self._x = self._along = np.arange(1.0, len(totals[0]) + 1) if pools else self._numbers
        self._setting = self._swept[0] if len(self._swept) == 1 and not self._drifts else None
        self._misfits = self._misfits_at(self._settings)
        if self._setting:
            self._follow(self._setting)

    @property
    def is_raster(self) -> bool:
        return len(self._swept) == 2 and not self._drifts

    def draw_channel(self, part: SubFigure, channel: int) -> None:
        name, quantity = self._estimator.channels[channel], self._config.likelihood.quantity
        label = printable(quantity if name == SINGLE_CHANNEL else f"{name}: {quantity}")
        residuals = (self._values[channel] - self._fit[channel, 0]) / self._sds[channel]
        if self.is_raster:
            self._draw_raster(part, channel, residuals, label)
            return
        top, bottom = part.subplots(2, sharex=True, height_ratios=[3, 1])
        factor = self._set_up(bottom.xaxis, self._setting)
        x, along, (mean, low, high, _) = (
            self._x / factor,
            self._along / factor,
            self._curve[channel],
        )
        self._draw_data(top, x, self._values[channel], yerr=self._sds[channel])
        is_named = self._setting in self._config.labels
        style: dict[str, Any] = (
            {"linestyle": "", "marker": "_", "markersize": 24} if is_named else {}
        )
        top.plot(
            along,
            mean,
            color=FIT,
            linewidth=1,
            label="belief at the time" if self._drifts else "fit",
            zorder=4,
            **style,
        )
        limits = top.get_ylim()  # an early band is as wide as the prior
        if is_named:
            top.bar(along, high - low, 0.3, low, color=FIT, alpha=0.25, label="95% band")
        else:
            top.fill_between(along, low, high, color=FIT, alpha=0.25, linewidth=0, label="95% band")
        top.set(ylim=limits, ylabel=label)
        if _spans_decades(mean, self._sds[channel]) and np.nanmin(self._values[channel]) >= 0:
            top.set_yscale("symlog", linthresh=max(np.nanmin(mean), np.nanmin(self._sds[channel])))
            top.set_ylim(0, 2 * limits[1])
            plain_ticks(top.yaxis)
        top.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0
        )
        self._draw_residuals(bottom, x, residuals)
        if name in self._misfits:
            self._draw_misfit(bottom, along, channel, bool(self._setting) and not is_named)

    def draw_quadratures(self, part: SubFigure) -> None:
        plane, size = part.subplots(1, 2, width_ratios=[1, 2])
        self._draw_data(plane, *self._values, xerr=self._sds[0], yerr=self._sds[1])
        plane.plot(
            *self._curve[:, 0],
            "-" if self._setting else ".",
            color=FIT,
            linewidth=1,
            markersize=2,
            zorder=4,
        )
        plane.set(xlabel="I", ylabel="Q")
        plane.set_aspect("equal", "datalim")
        factor = self._set_up(size.xaxis, self._setting)
        self._draw_data(
            size, self._x / factor, np.hypot(*self._values), yerr=np.hypot(*self._sds) / 2**0.5
        )
        size.plot(
            self._along / factor, np.hypot(*self._curve[:, 0]), color=FIT, linewidth=1, zorder=4
        )
        size.set_ylabel("magnitude")

    def _predicted(self, settings: dict[str, Array]) -> Array:
        lists = {name: each.tolist() for name, each in settings.items()}
        return stacked(self._estimator.predict(lists, self._model))

    def _misfits_at(self, settings: dict[str, Array]) -> dict[str, Array]:
        lists = {name: each.tolist() for name, each in settings.items()}
        return self._estimator.misfit(lists, self._model)

    def _draw_misfit(self, axes: Axes, along: Array, channel: int, is_curve: bool) -> None:
        order = np.argsort(self._x)
        sds = np.interp(self._along, self._x[order], self._sds[channel, order])
        misfit = self._misfits[self._estimator.channels[channel]] / sds
        limits = axes.get_ylim()
        axes.plot(along, misfit, "-" if is_curve else "_", color=MISFIT, label="misfit found")
        axes.set_ylim(limits)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)

    def _follow(self, name: str) -> None:
        """The fit is a curve along this setting."""
        x = self._x = self._settings[name]
        space = np.geomspace if self._is_log(name) else np.linspace
        self._along = (
            np.unique(x) if name in self._config.labels else space(x.min(), x.max(), _CURVE_POINTS)
        )
        held = {each: values[:1] for each, values in self._settings.items()}
        self._curve = self._predicted(held | {name: self._along})
        self._misfits = self._misfits_at(held | {name: self._along})

    def _is_log(self, name: str) -> bool:
        return self._config.settings[name].scale == "log" and bool(self._settings[name].min() > 0)

    def _set_up(self, axis: Axis, name: str | None) -> float:
        """Returns what to divide the setting by."""
        if name is None:
            axis.set_label_text("reading")
            return 1.0
        factor, unit = axis_unit(self._settings[name], self._config.settings[name].unit)
        axis.set_label_text(printable(labelled(name, unit)))
        if labels := self._config.labels.get(name):
            axis.set_ticks(range(len(labels)), list(map(printable, labels)))
        elif self._is_log(name):
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
            plain_ticks(axis)
        return 1.0 if labels else factor

    def _draw_data(self, axes: Axes, x: Array, y: Array, **errors: Any) -> None:
        bars: dict[str, Any] = {"ecolor": "0.6" if len(x) < _MANY else "0.85", "elinewidth": 0.7}
        axes.errorbar(x, y, fmt="o", label=self._label, **self._dots, **bars, **errors)

    def _draw_residuals(self, axes: Axes, x: Array, residuals: Array) -> None:
        axes.axhspan(-2, 2, color="0.92", linewidth=0)
        axes.axhline(0, color=FIT, linewidth=0.8)
        # One junk reading would flatten all the others, so it becomes an arrow at the edge.
        edge = 6 * max(1.0, float(np.median(np.nan_to_num(np.abs(residuals)))))
        for sign, arrow in ((1, "^"), (-1, "v")):
            beyond = x[sign * residuals > edge]
            axes.plot(beyond, np.full(len(beyond), sign * edge), arrow, color="tab:red")
        inside = np.abs(residuals) <= edge
        axes.plot(x[inside], residuals[inside], "o", **self._dots)
        axes.set_ylabel("residual / σ")

    def _draw_raster(self, part: SubFigure, channel: int, residuals: Array, label: str) -> None:
        misfit = self._misfits.get(self._estimator.channels[channel])
        panels = part.subplots(1, 3 if misfit is None else 4, sharex=True, sharey=True)
        values, (across, up) = self._values[channel], self._swept
        x = self._settings[across] / self._set_up(panels[0].xaxis, across)
        y = self._settings[up] / self._set_up(panels[0].yaxis, up)
        low, high = np.quantile(values, [0.002, 0.998])
        edge = 4 * max(1.0, float(np.median(np.nan_to_num(np.abs(residuals)))))
        shared: dict[str, Any] = {"vmin": low, "vmax": high, "cmap": "viridis"}
        images = [
            _draw_map(panels[0], x, y, values, **shared),
            _draw_map(panels[1], x, y, self._fit[channel, 0], **shared),
            _draw_map(panels[2], x, y, residuals, vmin=-edge, vmax=edge, cmap="RdBu_r"),
        ]
        if misfit is not None:
            in_sds = misfit / self._sds[channel]
            _draw_map(panels[3], x, y, in_sds, vmin=-edge, vmax=edge, cmap="RdBu_r")
        titles = (self._label, "fit", "residual", "misfit found")
        for panel, title in zip(panels, titles, strict=False):
            panel.set(title=title, xlabel=panels[0].get_xlabel())
            if panel.get_xscale() == "linear" and across not in self._config.labels:
                panel.locator_params("x", nbins=4)
        part.colorbar(images[1], ax=panels[1], label=label)
        part.colorbar(images[2], ax=panels[-1], label="residual / σ")


def _draw_map(axes: Axes, x: Array, y: Array, z: Array, **colours: Any) -> Any:
    """As cells if the points fill much of a grid, and otherwise as dots."""
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    if len(xs) * len(ys) > 3 * len(z):
        return axes.scatter(x, y, c=z, s=min(30, 3e4 / len(z)), linewidths=0, **colours)
    cells, size = row * len(xs) + column, len(xs) * len(ys)
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, z, size) / np.bincount(cells, minlength=size)
    return axes.pcolormesh(xs, ys, means.reshape(len(ys), -1), rasterized=True, **colours)


def _spans_decades(curve: Array, sds: Array) -> bool:
    """As a decay does, whose tail a linear scale would hide."""
    usual = max(np.nanmedian(curve), 4 * np.nanmedian(sds))
    return bool(np.nanmin(curve) >= 0 and np.nanmax(curve) > 50 * usual > 0)
