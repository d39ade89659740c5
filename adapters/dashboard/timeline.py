"""A stream's estimates over its whole run, in bounded memory."""

import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from nextshot.adapters.dashboard.axes import choose_axis
from nextshot.adapters.plots.history import Thinned
from nextshot.adapters.terminal.quantities import format_alike, format_quantity
from nextshot.adapters.terminal.report import allowed_for, as_written, quantities
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate, Summary
from nextshot.algorithms.numerics.arrays import Array

_MAX_POINTS = 384
_WORTH_SHOWING = 0.05  # a rival at least this probable has its parameters listed too
_FAR_SMALLER = 1e-6

Key = tuple[str, str]  # a model, and one of its quantities


class _Point(NamedTuple):
    """Packed, as hundreds of streams each keep hundreds of these."""

    measurements: int
    time: float
    probabilities: "array[float]"
    bands: "array[float]"  # mean, low and high for each key known by then


class Timeline:
    """`run` goes up by one whenever a reset starts it afresh."""

    def __init__(self, config: StreamConfig) -> None:
        self.run = 0
        self._config = config
        self._points = Thinned[_Point](_MAX_POINTS)
        self._latest: _Point | None = None
        self._keys: dict[Key, int] = {}
        self._reset_stored = self._reset_seen = 0

    def expect_reset(self, position: int) -> None:
        """The journal has a reset at or just before `position`. Safe from any thread."""
        self._reset_stored = position

    def add(self, estimate: Estimate, position: int, time: float) -> None:
        """`estimate` takes in the journal up to `position`."""
        # The count alone would miss a reset that a quick instrument has already made up for.
        reset, latest = self._reset_stored, self._latest
        if self._reset_seen < reset <= position:
            self._reset_seen = reset
            self._restart()
        elif latest and estimate.count < latest.measurements:
            self._restart()
        elif latest and estimate.count == latest.measurements:
            return
        self._latest = self._pack(estimate, time)
        if self._points.wants_next():
            self._points.keep(self._latest)

    def describe(self, estimate: Estimate) -> dict[str, Any]:
        """The parts of a stream's JSON that come from its estimates, given the latest."""
        points = self._points.items
        if self._latest and self._latest is not points[-1]:
            points = [*points, self._latest]
        table = np.full((len(points), 3 * len(self._keys)), np.nan)
        for row, point in zip(table, points, strict=True):
            row[: len(point.bands)] = point.bands
        counts = np.array([point.measurements for point in points], dtype=np.float64)
        listed = []
        for model, belief in estimate.models.items():
            if model != estimate.best_model and belief.probability < _WORTH_SHOWING:
                continue
            for name, summary, unit in quantities(estimate, self._config, model):
                like = (summary.mean, summary.sd, unit)
                entry: dict[str, Any] = {"model": model, "name": name, "unit": unit}
                entry["text"] = spell(summary, unit)
                entry["interval"] = format_alike([summary.low, summary.high], *like)
                entry["as_written"] = as_written(summary, unit)
                if model == estimate.best_model:
                    first = 3 * self._keys[model, name]
                    entry |= _band(counts, table[:, first : first + 3].T, unit)
                listed.append(entry)
        history = {
            "count": [point.measurements for point in points],
            "time": [point.time for point in points],
            "probability": {
                model: [point.probabilities[index] for point in points]
                for index, model in enumerate(self._config.models)
            },
        }
        return {"history": history, "quantities": listed, "allowed_for": allowed_for(estimate)}

    def _restart(self) -> None:
        self._points = Thinned(_MAX_POINTS)
        self.run += 1

    def _pack(self, estimate: Estimate, time: float) -> _Point:
        bands = array("d", [math.nan] * 3 * len(self._keys))
        for model in estimate.models:
            # A derived quantity comes and goes, with whether it is defined over the belief.
            for name, summary, _ in quantities(estimate, self._config, model):
                first = 3 * self._keys.setdefault((model, name), len(self._keys))
                bands[first : first + 3] = array("d", (summary.mean, summary.low, summary.high))
        chances = array("d", (estimate.models[model].probability for model in self._config.models))
        return _Point(estimate.count, time, chances, bands)


def spell(summary: Summary, unit: str) -> str:
    """A tiny sd gets its own prefix, as nobody can count its zeros from across a room."""
    mean, sd = summary.mean, summary.sd
    if 0 < sd < _FAR_SMALLER * abs(mean):
        return f"{format_alike([mean], mean, sd, unit)} ± {format_alike([sd], sd, sd, unit)}"
    return format_quantity(mean, sd, unit)


def _band(counts: Array, band: Array, unit: str) -> dict[str, Any]:
    # The prior is often a thousand times wider than the answer: frame the later estimates.
    width = band[2] - band[1]
    framed = (width <= 8 * width[-1]) & (counts >= counts[-1] / 20)
    framed[-1] = True
    shown = band[:, framed]
    mean, low, high = band.tolist()
    return {
        "mean": mean,
        "low": low,
        "high": high,
        "axis": {**choose_axis(shown, unit), "frame": [float(shown.min()), float(shown.max())]},
    }
