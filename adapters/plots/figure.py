"""Draws the fit and its residuals, each quantity's convergence, and the models' probabilities."""

import math
import textwrap
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from nextshot.adapters.plots.history import History, fit
from nextshot.adapters.terminal.quantities import Scale, format_quantity
from nextshot.adapters.terminal.report import allowed_for, headline, printable, quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import SINGLE_CHANNEL, Estimate, Summary

Array = NDArray[np.float64]
_FORMATS = ("png", "pdf", "svg")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's label is a dollar
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
}
_DATA, _FIT, _AS_WRITTEN = "0.25", "tab:blue", "tab:orange"
_COLUMNS = 3
_CURVE_POINTS = 2000


def plot_format(path: Path) -> str:
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"--plot: end the name with .png, .pdf or .svg, not as in {path.name!r}")
    return kind


def save_figure(history: History, estimator: Estimator, file: BinaryIO, kind: str) -> None:
    with matplotlib.rc_context(_STYLE):
        draw(history, estimator).savefig(file, format=kind, dpi=130)


def draw(history: History, estimator: Estimator) -> Figure:
    final = estimator.estimate()
    shown = list(quantities(final, estimator.config, final.best_model))
    panels = len(shown) + (len(final.models) > 1)
    rows = math.ceil(panels / _COLUMNS)
    heights = [*[4.2] * len(history.readings), 2.1 * max(rows, 1)]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    title = [headline(final)]
    title += [textwrap.fill(f"Warning: {each.message}", 130) for each in final.health.warnings]
    title += [textwrap.fill(each, 130) for each in allowed_for(final)]
    figure.suptitle(printable("\n".join(title)))
    *fits, below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for part, channel in zip(fits, history.readings, strict=True):
        _draw_fit(part, history, estimator, channel, final.best_model)
    estimates = [each for each in history.estimates.items if each.count < final.count] + [final]
    axes = [below.add_subplot(rows, min(panels, _COLUMNS), i + 1) for i in range(panels)]
    series = [
        {name: summary for name, summary, _ in quantities(each, estimator.config, final.best_model)}
        for each in estimates
    ]
    counts = np.array([each.count for each in estimates], dtype=np.float64)
    for index, (name, summary, unit) in enumerate(shown):
        # A drift rate is there only from when it was found.
        known = np.array([name in each for each in series])
        _draw_convergence(axes[index], counts[known], [x[name] for x in series if name in x], unit)
        axes[index].set_title(
            printable(f"{name} = {format_quantity(summary.mean, summary.sd, unit)}")
        )
    if len(final.models) > 1:
        _draw_probabilities(axes[-1], counts, estimates)
    for each in axes:
        each.set_xlabel("measurements")
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _draw_fit(
    part: SubFigure, history: History, estimator: Estimator, channel: str, model: str
) -> None:
    config, kept = estimator.config, history.readings[channel]
    readings = kept.items
    top, bottom = part.subplots(2, sharex=True, height_ratios=[3, 1])
    settings = {name: [each.settings[name] for each in readings] for name in config.settings}
    swept = [name for name, values in settings.items() if min(values) < max(values)]
    if history.drifts:
        at_readings = np.array([each.fits[model] for each in readings]).T
    else:
        at_readings = np.broadcast_to(fit(estimator, settings, channel, model), (4, len(readings)))
    if len(swept) == 1 and not history.drifts:
        name, setting = swept[0], config.settings[swept[0]]
        x = np.array(settings[name])
        is_log = setting.scale == "log" and x.min() > 0
        grid = (np.geomspace if is_log else np.linspace)(x.min(), x.max(), _CURVE_POINTS)
        along = {each: [values[0]] * len(grid) for each, values in settings.items()}
        curve = fit(estimator, along | {name: grid.tolist()}, channel, model)
        factor, unit = _axis_unit(x, setting.unit)
        x, grid = x / factor, grid / factor
        bottom.set(xlabel=printable(f"{name} ({unit})" if unit else name))
        bottom.set_xscale("log" if is_log else "linear")
    else:
        x = grid = np.array([each.number for each in readings], dtype=np.float64)
        curve = at_readings
        bottom.set_xlabel("reading")
    reads = np.array([each.read for each in readings])
    given = np.array([each.given or sd for each, sd in zip(readings, at_readings[3], strict=True)])
    values = config.likelihood.value(reads, given)
    size = 4 if len(readings) < 300 else 1.5
    label = "data" if kept.stride == 1 else f"data (1 in {kept.stride})"
    top.plot(x, values, "o", color=_DATA, markersize=size, markeredgewidth=0, label=label, zorder=3)
    top.plot(
        grid,
        curve[0],
        color=_FIT,
        linewidth=1,
        label="belief at the time" if history.drifts else "fit",
    )
    limits = top.get_ylim()  # an early band is as wide as the prior
    top.fill_between(
        grid, curve[1], curve[2], color=_FIT, alpha=0.25, linewidth=0, label="95% band"
    )
    top.set_ylim(limits)
    quantity = config.likelihood.quantity
    top.set_ylabel(printable(quantity if channel == SINGLE_CHANNEL else f"{channel}: {quantity}"))
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    residuals = config.likelihood.residual(reads, at_readings[0], given)
    _draw_residuals(bottom, x, residuals, size)


def _draw_residuals(axes: Axes, x: Array, residuals: Array, size: float) -> None:
    axes.axhspan(-2, 2, color="0.92", linewidth=0)
    axes.axhline(0, color=_FIT, linewidth=0.8)
    # One junk reading would flatten all the others, so it becomes an arrow at the edge.
    edge = 6 * max(1.0, float(np.median(np.nan_to_num(np.abs(residuals)))))
    for sign, arrow in ((1, "^"), (-1, "v")):
        beyond = x[sign * residuals > edge]
        axes.plot(beyond, np.full(len(beyond), sign * edge), arrow, color="tab:red")
    inside = np.abs(residuals) <= edge
    axes.plot(x[inside], residuals[inside], "o", color=_DATA, markersize=size, markeredgewidth=0)
    axes.set_ylabel("residual / σ")


def _draw_convergence(axes: Axes, counts: Array, summaries: list[Summary], unit: str) -> None:
    bands, plain = (
        np.array([[each.mean, each.low, each.high] for each in figures]).T
        for figures in (summaries, [each.as_written or each for each in summaries])
    )
    # The prior is often a thousand times wider than the answer: frame the later estimates.
    width = bands[2] - bands[1]
    framed = (width <= 8 * width[-1]) & (counts >= counts[-1] / 20)
    framed[-1] = True
    # Ticks on 10 MHz ± 80 µHz would differ only in their twelfth digit.
    is_fine = np.ptp(bands[:, framed]) < 1e-4 * abs(bands[0, -1])
    bands, plain = (each - bands[0, -1] * is_fine for each in (bands, plain))
    factor, unit = _axis_unit(bands[:, framed], unit)
    unit = f"{unit} from the last".strip() if is_fine else unit
    mean, low, high = bands / factor
    axes.fill_between(counts, low, high, color=_FIT, alpha=0.25, linewidth=0)
    axes.plot(counts, mean, color=_FIT, linewidth=1, marker="o" if len(counts) < 10 else "")
    if summaries[-1].as_written:
        axes.plot(counts, plain[1:].T / factor, color=_AS_WRITTEN, linewidth=0.8, linestyle="--")
        axes.legend(axes.lines[-1:], ["as written"], frameon=False, fontsize=8)
        low, high = np.minimum(low, plain[1] / factor), np.maximum(high, plain[2] / factor)
    bottom, top = low[framed].min(), high[framed].max()
    if 0 < (span := top - bottom) < math.inf:
        axes.set_ylim(bottom - span / 4, top + span / 4)
    axes.set_ylabel(printable(unit))


def _draw_probabilities(axes: Axes, counts: Array, estimates: list[Estimate]) -> None:
    names = list(estimates[-1].models)
    lines = [
        axes.plot(counts, [e.models[name].probability for e in estimates])[0] for name in names
    ]
    axes.set(title="model probability", ylim=(-0.04, 1.04))
    axes.legend(lines, map(printable, names), frameon=False, loc="center right")


def _axis_unit(values: Array, unit: str) -> tuple[float, str]:
    """What to divide by, and the unit with its prefix."""
    scale = Scale.choose(float(np.abs(values).max()), unit)
    return (10.0**scale.power, scale.unit) if scale.prefixed else (1.0, unit)
