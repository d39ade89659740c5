"""Draws what changes along a stream: a drifting parameter, each estimate, and the models' odds."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.adapters.plots.style import AS_WRITTEN, FIT, axis_unit, labelled
from nextshot.adapters.terminal.quantities import format_quantity
from nextshot.adapters.terminal.report import printable, quantities
from nextshot.algorithms.belief.smoothing import Path
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate, Summary
from nextshot.algorithms.numerics.arrays import Array

COLUMNS = 3
_CLOCKS = {"d": 86_400.0, "h": 3600.0, "min": 60.0}


def draw_path(name: str, path: Path, unit: str, part: SubFigure) -> None:
    axes, axis = part.subplots(), choose_axis(path.mean, unit)
    clock, length = next((x for x in _CLOCKS.items() if path.seconds[-1] > 3 * x[1]), ("s", 1.0))
    mean, low, high = ((x - axis["offset"]) / axis["factor"] for x in (path.mean, *path[3:]))
    axes.plot(path.seconds / length, mean, color=FIT, linewidth=1, label="given all readings")
    axes.fill_between(
        path.seconds / length, low, high, color=FIT, alpha=0.25, linewidth=0, label="95% band"
    )
    axes.set(xlabel=f"time ({clock})", ylabel=printable(labelled(name, axis["unit"])))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def draw_estimates(estimates: list[Estimate], config: StreamConfig, part: SubFigure) -> None:
    final = estimates[-1]
    shown = list(quantities(final, config, final.best_model))
    panels = len(shown) + (len(final.models) > 1)
    shape = math.ceil(panels / COLUMNS), min(panels, COLUMNS)
    axes = [part.add_subplot(*shape, index + 1) for index in range(panels)]
    series = [
        {name: summary for name, summary, _ in quantities(each, config, final.best_model)}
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
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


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
    factor, unit = axis_unit(bands[:, framed], unit)
    unit = f"{unit} from the last".strip() if is_fine else unit
    mean, low, high = bands / factor
    axes.fill_between(counts, low, high, color=FIT, alpha=0.25, linewidth=0)
    axes.plot(counts, mean, color=FIT, linewidth=1, marker="o" if len(counts) < 10 else "")
    if summaries[-1].as_written:
        axes.plot(counts, plain[1:].T / factor, color=AS_WRITTEN, linewidth=0.8, linestyle="--")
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
