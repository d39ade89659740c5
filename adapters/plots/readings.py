"""Draws sweeps of readings with their fit: along a setting, folded, or in the complex plane."""

import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from nextshot.adapters.plots.labels import MISFIT_FOUND, RESIDUAL, channel_label, set_up_axis
from nextshot.adapters.plots.points import Points
from nextshot.adapters.plots.style import DATA, FIT, MISFIT, plain_ticks
from nextshot.adapters.plots.sweeps import Layout, Sweep, sweeps_of
from nextshot.adapters.terminal.quantities import format_alike
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms.numerics.arrays import Array

_MANY = 300  # points, from which they are drawn smaller
_MOST_NAMED = 24  # sweeps in a legend; of more, it names every so many
_LEGEND_ROWS = 12
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "borderaxespad": 0,
}


class Colours(NamedTuple):
    data: Any = DATA
    fit: Any = FIT
    misfit: Any = MISFIT


class Sweeps:
    """One sweep is drawn in the usual colours, and each of several in a colour of its own."""

    def __init__(self, points: Points, layout: Layout) -> None:
        self._points = points
        self._layout = layout
        self._sweeps = sweeps_of(points, layout)
        self._colours = _colours(len(self._sweeps))
        self._is_named = layout.across in points.config.labels
        # Where settings jump about from one reading to the next, a line would only be a scribble.
        self._is_curve = not self._is_named and (bool(layout.across) or _is_orderly(points))
        self._is_crowded = len(points.numbers) >= _MANY

    def draw_channel(self, channel: int, part: SubFigure) -> None:
        points = self._points
        can_fold = any(each.fringe and each.fringe.period for each in self._sweeps)
        widths = [3, 1] if can_fold else [1]
        cells = part.add_gridspec(2, len(widths), height_ratios=[3, 1], width_ratios=widths)
        top = part.add_subplot(cells[0, 0])
        bottom = part.add_subplot(cells[1, 0], sharex=top)
        top.tick_params(labelbottom=False)
        factor = set_up_axis(bottom.xaxis, points, self._layout.across)

        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            values = points.values[channel, sweep.chosen]
            sds = points.sds[channel, sweep.chosen]
            self._draw_data(top, sweep.x / factor, values, colours, yerr=sds)
            self._draw_fit(top, sweep, channel, factor, colours)
        limits = top.get_ylim()  # An early band is as wide as the prior, so it sets no limits.
        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            self._draw_band(top, sweep, channel, factor, colours)
        top.set(ylim=limits, ylabel=channel_label(points, channel))
        self._scale(top, channel)
        self._draw_legend(top)
        self._draw_residuals(bottom, channel, factor)
        if can_fold:
            self._draw_folded(part.add_subplot(cells[:, 1]), channel)

    def draw_quadratures(self, part: SubFigure) -> None:
        plane, size = part.subplots(1, 2, width_ratios=[1, 2])
        factor = set_up_axis(size.xaxis, self._points, self._layout.across)
        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            values = self._points.values[:, sweep.chosen]
            sds = self._points.sds[:, sweep.chosen]
            self._draw_data(plane, values[0], values[1], colours, xerr=sds[0], yerr=sds[1])
            magnitude_sds = np.hypot(*sds) / math.sqrt(2)
            self._draw_data(size, sweep.x / factor, np.hypot(*values), colours, yerr=magnitude_sds)

            is_line = self._is_curve and not sweep.fringe
            style = {"color": colours.fit, "linewidth": 1, "markersize": 2, "zorder": 4}
            means = sweep.curve[:, 0]
            plane.plot(*means, "-" if is_line and self._layout.across else ".", **style)
            size.plot(sweep.along / factor, np.hypot(*means), "-" if is_line else ".", **style)
        plane.set(xlabel="I", ylabel="Q")
        plane.set_aspect("equal", "datalim")
        size.set_ylabel("magnitude")

    def _dots(self, colours: Colours) -> dict[str, Any]:
        size = 2 if self._is_crowded else 4
        return {"color": colours.data, "markersize": size, "markeredgewidth": 0}

    def _draw_data(self, axes: Axes, x: Array, y: Array, colours: Colours, **errors: Any) -> None:
        faint = matplotlib.colors.to_rgba(colours.data, 0.2 if self._is_crowded else 0.5)
        label = self._points.label
        dots = self._dots(colours)
        axes.errorbar(x, y, fmt="o", label=label, ecolor=faint, elinewidth=0.7, **dots, **errors)

    def _draw_fit(
        self, axes: Axes, sweep: Sweep, channel: int, factor: float, colours: Colours
    ) -> None:
        style: dict[str, Any] = {"color": colours.fit, "linewidth": 1, "zorder": 4}
        if fringe := sweep.fringe:
            axes.plot(fringe.x / factor, fringe.upper[channel], label="fit's envelope", **style)
            axes.plot(fringe.x / factor, fringe.lower[channel], **style)
            return
        if not self._is_curve:
            style |= {"linestyle": "", "marker": "_", "markersize": 24 if self._is_named else 4}
        label = "belief at the time" if self._points.drifts else "fit"
        axes.plot(sweep.along / factor, sweep.curve[channel, 0], label=label, **style)

    def _draw_band(
        self, axes: Axes, sweep: Sweep, channel: int, factor: float, colours: Colours
    ) -> None:
        style: dict[str, Any] = {"color": colours.fit, "alpha": 0.25, "linewidth": 0}
        along = sweep.along / factor
        low, high = sweep.curve[channel, 1:3]
        if fringe := sweep.fringe:
            style["alpha"] = 0.08
            axes.fill_between(
                fringe.x / factor, fringe.lower[channel], fringe.upper[channel], **style
            )
        elif self._is_curve:
            axes.fill_between(along, low, high, label="95% band", **style)
        elif self._is_named:
            axes.bar(along, high - low, 0.3, low, label="95% band", **style)
        else:
            style["linewidth"] = 2
            axes.vlines(along, low, high, label="95% band", **style)

    def _scale(self, axes: Axes, channel: int) -> None:
        """A decay over decades gets a log scale, as a linear one would hide its tail."""
        curve = np.concatenate([each.curve[channel, 0] for each in self._sweeps])
        sds = self._points.sds[channel]
        usual = max(np.nanmedian(curve), 4 * np.nanmedian(sds))
        lowest = min(np.nanmin(curve), np.nanmin(self._points.values[channel]))
        if lowest >= 0 and np.nanmax(curve) > 50 * usual > 0:
            highest = axes.get_ylim()[1]
            axes.set_yscale("symlog", linthresh=max(np.nanmin(curve), np.nanmin(sds)))
            axes.set_ylim(0, 2 * highest)
            plain_ticks(axes.yaxis)

    def _draw_legend(self, axes: Axes) -> None:
        if self._layout.per is None:
            axes.legend(ncols=3, **_ABOVE)
            return
        stride = math.ceil(len(self._sweeps) / _MOST_NAMED)
        labels = [printable(each.label) for each in self._sweeps[::stride]]
        title = printable(self._layout.per)
        columns = math.ceil(len(labels) / _LEGEND_ROWS)
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        axes.legend(axes.containers[::stride], labels, title=title, ncols=columns, **beside)

    def _draw_residuals(self, axes: Axes, channel: int, factor: float) -> None:
        axes.axhspan(-2, 2, color="0.92", linewidth=0)
        axes.axhline(0, color=FIT, linewidth=0.8)
        axes.set_ylabel(RESIDUAL)
        # One junk reading would flatten all the others, so it becomes an arrow at the edge.
        sizes = np.nan_to_num(np.abs(self._points.residuals[channel]))
        edge = 6 * max(1.0, float(np.median(sizes)))
        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            x = sweep.x / factor
            residuals = self._points.residuals[channel, sweep.chosen]
            for sign, arrow in ((1, "^"), (-1, "v")):
                beyond = x[sign * residuals > edge]
                axes.plot(beyond, np.full(len(beyond), sign * edge), arrow, color="tab:red")
            inside = np.abs(residuals) <= edge
            axes.plot(x[inside], residuals[inside], "o", **self._dots(colours))

        axes.set_ylim(axes.get_ylim())  # Far from any reading, a misfit can be anything.
        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            self._draw_misfit(axes, sweep, channel, factor, colours)
        if self._sweeps[-1].misfit is not None:
            axes.legend(handles=axes.lines[-1:], **_ABOVE)

    def _draw_misfit(
        self, axes: Axes, sweep: Sweep, channel: int, factor: float, colours: Colours
    ) -> None:
        """In units of the error bars of the points nearby."""
        if sweep.misfit is None:
            return
        sds = self._points.sds[channel, sweep.chosen]
        x = sweep.x
        if not sweep.fringe:
            order = np.argsort(x)
            sds = np.interp(sweep.along, x[order], sds[order])
            x = sweep.along
        style = "-" if self._is_curve and not sweep.fringe else "_"
        misfit = sweep.misfit[channel] / sds
        axes.plot(x / factor, misfit, style, color=colours.misfit, label=MISFIT_FOUND, zorder=4)

    def _draw_folded(self, axes: Axes, channel: int) -> None:
        points = self._points
        periods = []
        reach = 1.1
        for sweep, colours in zip(self._sweeps, self._colours, strict=True):
            values = points.values[channel, sweep.chosen]
            sds = points.sds[channel, sweep.chosen]
            if sweep.fringe and (folded := sweep.fringe.folded(channel, values, sds)):
                reach = max(reach, folded.reach)
                periods.append(sweep.fringe.period or 0.0)
                style = {"color": colours.data, "markersize": 3, "elinewidth": 0.7}
                axes.errorbar(folded.phase, folded.value, folded.sd, fmt="o", **style)
        phases = np.linspace(0, 1, 101)
        axes.plot(phases, np.cos(math.tau * phases), color=FIT, linewidth=1)
        axes.set(xlabel="phase of the fit (periods)", ylabel="share of the envelope")
        axes.set(ylim=(-reach, reach), title="folded onto one period")
        if len(periods) == 1 and self._layout.across:
            unit = points.config.settings[self._layout.across].unit
            period = format_alike(periods, periods[0], periods[0] / 10, unit)
            axes.set_title(printable(f"folded onto one period of {period}"))


def _colours(count: int) -> list[Colours]:
    if count == 1:
        return [Colours()]
    distinct = matplotlib.colormaps["tab10"]
    if count <= distinct.N:
        shades = distinct(np.arange(count))
    else:
        shades = matplotlib.colormaps["turbo"](np.linspace(0.02, 0.98, count))
    return [Colours(each, each, each) for each in map(tuple, shades)]


def _is_orderly(points: Points) -> bool:
    """Whether the fit mostly moves little from one reading to the next, beside its whole range."""
    means = points.fit[:, 0]
    if not points.swept:
        return True
    return bool(np.nanmean(np.abs(np.diff(means))) <= (np.nanmax(means) - np.nanmin(means)) / 6)
