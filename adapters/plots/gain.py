"""What adaptive designs gain over a sweep: the error of each against the measurements made."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from nextshot.adapters.plots.style import (
    DATA,
    FIT,
    StyledFigure,
    axis_unit,
    labelled,
    plain_ticks,
    styled,
)
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.models.catalogue import units_of
from nextshot.algorithms.simulation.trials import Score, measurements_to_match, summarise

_COLUMNS = 3


def draw_gain(config: StreamConfig, scores: Sequence[Score]) -> StyledFigure:
    table = summarise(scores)
    columns = max(min(len(table), _COLUMNS), 1)
    rows = max(-(-len(table) // columns), 1)
    with styled():
        figure = StyledFigure((1 + 4 * columns, 0.4 + 3.2 * rows), layout="constrained")
        figure.suptitle("Median error; the band holds half of the trials")
        for index, ((model, name), by_count) in enumerate(table.items(), start=1):
            axes = figure.add_subplot(rows, columns, index, xscale="log", yscale="log")
            size, unit = axis_unit(
                np.array([each["adaptive"].median_error for each in by_count.values()]).min(),
                units_of(config.models[model]).get(name, ""),
            )
            _errors(axes, [x for x in scores if x.model == model and name in x.errors], name, size)
            last = max(by_count)
            if config.settings and (needed := measurements_to_match(by_count)):
                level = by_count[last]["sweep"].median_error / size
                label = f"a gain of {last / needed:.1f} in measurements"
                axes.plot([needed, last], [level] * 2, ":|", color="tab:green", label=label)
            axes.set_xlabel("measurements")
            axes.set_ylabel(labelled(f"error of {name}", unit))
            axes.set_title(model if len(config.models) > 1 else "")
            axes.legend(frameon=False)
            for axis in (axes.xaxis, axes.yaxis):
                plain_ticks(axis)
                if np.ptp(np.log10(axis.get_view_interval())) < 2.5:
                    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    return figure


def _errors(axes: Axes, scores: Sequence[Score], name: str, size: float) -> None:
    for strategy, colour in (("sweep", DATA), ("adaptive", FIT)):
        errors: dict[int, list[float]] = {}
        for score in (each for each in scores if each.strategy == strategy):
            errors.setdefault(score.count, []).append(score.errors[name] / size)
        if errors:
            low, middle, high = np.array(
                [np.quantile(x, [0.25, 0.5, 0.75]) for x in errors.values()]
            ).T
            axes.fill_between(list(errors), low, high, color=colour, alpha=0.15, linewidth=0)
            axes.plot(list(errors), middle, "o-", color=colour, markersize=3, label=strategy)
