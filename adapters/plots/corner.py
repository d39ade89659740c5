"""A corner plot: each parameter's posterior, and that of each pair."""

import textwrap
import warnings

import numpy as np

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.adapters.plots.style import FIT, StyledFigure, labelled, styled
from nextshot.adapters.terminal.quantities import format_quantity
from nextshot.adapters.terminal.report import headline, printable, quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import InputError

with warnings.catch_warnings(action="ignore"):  # those of ArviZ, which it imports if it can
    import corner

_DRAWS = 20_000
_LETTERS_PER_INCH = 11  # in the title
_LEVELS = (0.68, 0.95)  # of the probability, inside each contour


def draw_corner(estimator: Estimator) -> StyledFigure:
    final, draws = estimator.estimate(), estimator.sample(_DRAWS)
    parameters = final.models[final.best_model].parameters
    found = quantities(final, estimator.config, final.best_model)
    shown = [each for each in found if each[0] in parameters and np.ptp(draws[each[0]])]
    if not shown:
        raise InputError("a corner plot needs a parameter that is not fixed")
    axes = [choose_axis(draws[name], unit) for name, _, unit in shown]
    table = np.transpose(
        [(draws[x[0]] - a["offset"]) / a["factor"] for x, a in zip(shown, axes, strict=True)]
    )
    with styled():
        side = 1.4 + 1.9 * len(shown)
        figure = corner.corner(
            table,
            fig=StyledFigure(figsize=(side, side)),
            labels=[
                printable(labelled(x[0], a["unit"]).replace(" (", "\n("))
                for x, a in zip(shown, axes, strict=True)
            ],
            range=[0.999] * len(shown),
            levels=_LEVELS,
            smooth=1.0,
            color=FIT,
            max_n_ticks=3,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            quiet=True,
        )
        for index, (name, summary, unit) in enumerate(shown):
            title = f"{name}\n{format_quantity(summary.mean, summary.sd, unit)}"
            figure.axes[index * (len(shown) + 1)].set_title(printable(title))
        codes = ", ".join(each.code for each in final.health.warnings)
        lines = [headline(final), f"Warnings: {codes}"] if codes else [headline(final)]
        # Matplotlib's own wrapping would take the dollars in a model's name for mathematics.
        wrapped = [textwrap.fill(printable(x), int(side * _LETTERS_PER_INCH)) for x in lines]
        figure.suptitle("\n".join(wrapped), x=0.98, ha="right")
        figure.subplots_adjust(1.15 / side, 1.15 / side, 1 - 0.2 / side, 1 - 0.9 / side)
    assert isinstance(figure, StyledFigure)
    return figure
