"""Lays out the figure of a belief: what drifts, the fit, then how the estimates came along."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import SubFigure

from nextshot.adapters.plots import progress
from nextshot.adapters.plots.history import History
from nextshot.adapters.plots.maps import draw_maps
from nextshot.adapters.plots.points import Points
from nextshot.adapters.plots.readings import Sweeps
from nextshot.adapters.plots.style import StyledFigure, styled
from nextshot.adapters.plots.sweeps import layout_of
from nextshot.adapters.terminal.report import allowed_for, headline, printable, quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import QUADRATURES


class _Part(NamedTuple):
    height: float  # in inches
    fill: Callable[[SubFigure], None]


def draw(history: History, estimator: Estimator) -> StyledFigure:
    final = estimator.estimate()
    config = estimator.config
    units = {name: unit for name, _, unit in quantities(final, config, final.best_model)}
    smoother = history.smoothers.get(final.best_model)
    parts = [
        _Part(2.8, partial(progress.draw_path, name, path, units[name]))
        for name, path in (smoother.paths() if smoother else {}).items()
    ]
    if history.points.items:
        parts += _readings(Points(history, estimator, final.best_model), is_alone=not parts)
    if earlier := [each for each in history.estimates.items if each.count < final.count]:
        rows = max(math.ceil((len(units) + (len(final.models) > 1)) / progress.COLUMNS), 1)
        parts.append(_Part(2.1 * rows, partial(progress.draw_estimates, [*earlier, final], config)))
    parts = parts or [_Part(0.6, _say_that_nothing_is_drawn)]

    title = [headline(final)]
    title += [textwrap.fill(f"Warning: {each.message}", 130) for each in final.health.warnings]
    title += [textwrap.fill(each, 130) for each in allowed_for(final)]
    heights = [each.height for each in parts]
    with styled():
        figure = StyledFigure(figsize=(11, sum(heights) + 0.4), layout="constrained")
        figure.suptitle(printable("\n".join(title)))
        subfigures = figure.subfigures(len(parts), height_ratios=heights, squeeze=False)[:, 0]
        for part, subfigure in zip(parts, subfigures, strict=True):
            part.fill(subfigure)
    return figure


def _readings(points: Points, is_alone: bool) -> list[_Part]:
    channels = range(len(points.channels))
    layout = layout_of(points)
    if layout is None:
        return [_Part(3.4, partial(draw_maps, points, each)) for each in channels]
    sweeps = Sweeps(points, layout)
    height = 4.2 if is_alone and len(channels) == 1 else 2.9
    parts = [_Part(height, partial(sweeps.draw_channel, each)) for each in channels]
    if tuple(points.channels) == QUADRATURES:
        parts.append(_Part(3.4, sweeps.draw_quadratures))
    return parts


def _say_that_nothing_is_drawn(part: SubFigure) -> None:
    part.text(0.5, 0.5, "There are no readings to draw.", horizontalalignment="center")
