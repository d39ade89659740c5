"""A stream's stored history and its latest estimate, as the page draws them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.adapters.dashboard.history import Figures, Point
from nextshot.adapters.terminal.quantities import format_alike, spell
from nextshot.adapters.terminal.report import allowed_for, as_written, quantities
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate
from nextshot.algorithms.numerics.arrays import Array

_WORTH_SHOWING = 0.05  # a rival at least this probable has its parameters listed too
_ABSENT: tuple[float, dict[str, Any]] = (math.nan, {})


def describe(estimate: Estimate, config: StreamConfig, points: Sequence[Point]) -> dict[str, Any]:
    """The last point is that of `estimate`. Earlier ones may be of another config."""
    counts = np.array([point.measurements for point in points], dtype=np.float64)
    listed = []
    for model, belief in estimate.models.items():
        if model != estimate.best_model and belief.probability < _WORTH_SHOWING:
            continue
        for name, summary, unit in quantities(estimate, config, model):
            like = (summary.mean, summary.sd, unit)
            entry: dict[str, Any] = {"model": model, "name": name, "unit": unit}
            entry["text"] = spell(*like)
            entry["interval"] = format_alike([summary.low, summary.high], *like)
            entry["as_written"] = as_written(summary, unit)
            if model == estimate.best_model:
                band = np.array([_of(point.figures, model, name) for point in points], float)
                entry |= _band(counts, band.T, unit)
            listed.append(entry)
    history = {
        "count": [point.measurements for point in points],
        "time": [point.time for point in points],
        "probability": {
            model: [point.figures.get(model, _ABSENT)[0] for point in points]
            for model in estimate.models
        },
    }
    return {"history": history, "quantities": listed, "allowed_for": allowed_for(estimate)}


def _of(figures: Figures, model: str, name: str) -> Sequence[float]:
    """A derived quantity comes and goes, with whether it is defined over the belief."""
    return figures.get(model, _ABSENT)[1].get(name, (math.nan,) * 3)


def _band(counts: Array, band: Array, unit: str) -> dict[str, Any]:
    # The prior is often a thousand times wider than the answer: frame the narrow estimates.
    width = band[2] - band[1]
    framed = (width <= 8 * min(width[-1], np.nanmedian(width))) & (counts >= counts[-1] / 20)
    framed[-1] |= not framed.any()
    shown = np.append(band[:, framed], band[0, -1])
    mean, low, high = band.tolist()
    return {
        "mean": mean,
        "low": low,
        "high": high,
        "axis": {**choose_axis(shown, unit), "frame": [float(shown.min()), float(shown.max())]},
    }
