"""Draws a raster over two settings as maps: the data, the fit, the residuals and any misfit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from nextshot.adapters.plots.labels import MISFIT_FOUND, RESIDUAL, channel_label, set_up_axis
from nextshot.adapters.plots.points import Points
from nextshot.algorithms.numerics.arrays import Array


def draw_maps(points: Points, channel: int, part: SubFigure) -> None:
    values = points.values[channel]
    residuals = points.residuals[channel]
    low, high = np.quantile(values, [0.002, 0.998])
    edge = 4 * max(1.0, float(np.median(np.nan_to_num(np.abs(residuals)))))
    as_values = {"vmin": low, "vmax": high, "cmap": "viridis"}
    as_residuals = {"vmin": -edge, "vmax": edge, "cmap": "RdBu_r"}
    maps: list[tuple[str, Array, dict[str, Any]]] = [
        (points.label, values, as_values),
        ("fit", points.fit[channel, 0], as_values),
        ("residual", residuals, as_residuals),
    ]
    if (misfit := points.misfit_at(points.settings)) is not None:
        maps.append((MISFIT_FOUND, misfit[channel] / points.sds[channel], as_residuals))

    panels = part.subplots(1, len(maps), sharex=True, sharey=True)
    across, up = points.swept
    x = points.settings[across] / set_up_axis(panels[0].xaxis, points, across)
    y = points.settings[up] / set_up_axis(panels[0].yaxis, points, up)
    images = []
    for panel, (title, z, colours) in zip(panels, maps, strict=True):
        images.append(_draw_map(panel, x, y, z, **colours))
        panel.set(title=title, xlabel=panels[0].get_xlabel())
        if panel.get_xscale() == "linear" and across not in points.config.labels:
            panel.locator_params("x", nbins=4)
    part.colorbar(images[1], ax=panels[1], label=channel_label(points, channel))
    part.colorbar(images[-1], ax=panels[-1], label=RESIDUAL)


def _draw_map(axes: Axes, x: Array, y: Array, z: Array, **colours: Any) -> Any:
    """As cells if the points fill much of a grid, and otherwise as dots."""
    xs, column = np.unique(x, return_inverse=True)
    ys, row = np.unique(y, return_inverse=True)
    size = len(xs) * len(ys)
    if size > 3 * len(z):
        return axes.scatter(x, y, c=z, s=min(30, 3e4 / len(z)), linewidths=0, **colours)
    cells = row * len(xs) + column
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, z, size) / np.bincount(cells, minlength=size)
    return axes.pcolormesh(xs, ys, means.reshape(len(ys), -1), rasterized=True, **colours)
