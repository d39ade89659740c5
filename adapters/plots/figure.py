"""Lays out a replay's figure: what drifts, the fit, then how the estimates came along."""

import math
import textwrap
from collections.abc import Callable
from functools import partial

from matplotlib.figure import SubFigure

from nextshot.adapters.plots import progress
from nextshot.adapters.plots.history import History
from nextshot.adapters.plots.readings import Shown
from nextshot.adapters.plots.style import StyledFigure, styled
from nextshot.adapters.terminal.report import allowed_for, headline, printable, quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import QUADRATURES


def draw(history: History, estimator: Estimator) -> StyledFigure:
    final, config = estimator.estimate(), estimator.config
    parts: list[tuple[float, Callable[[SubFigure], None]]] = []
    smoother = history.smoothers.get(final.best_model)
    units = {name: unit for name, _, unit in quantities(final, config, final.best_model)}
    for name, path in (smoother.paths() if smoother else {}).items():
        parts.append((2.8, partial(progress.draw_path, name, path, units[name])))
    estimates = [each for each in history.estimates.items if each.count < final.count] + [final]
    has_progress = len(estimates) > 1 or not history.points.items
    if history.points.items:
        shown, channels = Shown(history, estimator, final.best_model), len(estimator.channels)
        height = 3.4 if shown.is_raster else 4.2 if channels == 1 and not parts else 2.9
        parts += [(height, partial(shown.draw_channel, channel=x)) for x in range(channels)]
        if tuple(estimator.channels) == QUADRATURES and not shown.is_raster:
            parts.append((3.4, shown.draw_quadratures))
    if has_progress:
        rows = math.ceil((len(units) + (len(final.models) > 1)) / progress.COLUMNS)
        parts.append((2.1 * max(rows, 1), partial(progress.draw_estimates, estimates, config)))

    title = [headline(final)]
    title += [textwrap.fill(f"Warning: {each.message}", 130) for each in final.health.warnings]
    title += [textwrap.fill(each, 130) for each in allowed_for(final)]
    heights = [height for height, _ in parts]
    with styled():
        figure = StyledFigure(figsize=(11, sum(heights) + 0.4), layout="constrained")
        figure.suptitle(printable("\n".join(title)))
        subfigures = figure.subfigures(len(parts), height_ratios=heights, squeeze=False)[:, 0]
        for (_, fill), subfigure in zip(parts, subfigures, strict=True):
            fill(subfigure)
    return figure
