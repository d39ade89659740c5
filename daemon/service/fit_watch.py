"""Keeps each viewed stream's fitted curve fresh, within a small share of the daemon's time."""

import asyncio
import math
import time
from typing import Any

import numpy as np

from nextshot.adapters.dashboard.recent import Recent
from nextshot.adapters.plots.fringe import FastFringe
from nextshot.algorithms.belief.summary import Curve
from nextshot.daemon.streams.stream import Stream

_REST_PER_WORK = 30  # so that curves take about 3% of the time
_LONGEST_SHARED_REST = 2.0  # one slow model must not freeze the other streams' curves
_PREDICT_SECONDS = 0.05  # the longest that a design should have to wait for a curve
_FEWEST_READINGS, _MOST_READINGS = 8, 300
_GRID_PER_READING = 2
_MOST_DRIFTING_READINGS = 80  # the belief of now says little of older ones


class Pace:
    """Spaces out pieces of work, in order of asking, by what the earlier ones cost."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._next = 0.0

    async def wait(self) -> None:
        async with self._queue:
            while (seconds := self._next - time.monotonic()) > 0:
                await asyncio.sleep(seconds)

    def rest(self, seconds: float) -> None:
        self._next = max(self._next, time.monotonic()) + seconds


class FitWatch:
    """Works only when asked, and shares the result among all who ask."""

    def __init__(self, stream: Stream, shared: Pace) -> None:
        self._stream, self._shared, self._own = stream, shared, Pace()
        self.config = stream.config
        self._drifts = stream.config.drifts
        self._most = _MOST_DRIFTING_READINGS if self._drifts else _MOST_READINGS
        self._affordable = _FEWEST_READINGS  # until the model has shown how quick it is
        self._quickest = math.inf
        self._entries = self._most
        self._task: asyncio.Task[None] | None = None
        self._made_at = (-1, -1)  # the stream's era, and the count
        self._result: dict[str, Any] | None = None

    async def latest(self, patience: float) -> dict[str, Any] | None:
        """An older result if a new one takes too long, but never one from before a reset."""
        stream = self._stream
        if stream.estimate is None or not stream.estimate.count:
            return None
        stale = self._made_at != (stream.era, stream.estimate.count)
        if stale and stream.state == "ready" and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._refresh())
            await asyncio.wait([self._task], timeout=patience)
        return self._result if self._made_at[0] == stream.era else None

    async def _refresh(self) -> None:
        await self._own.wait()
        await self._shared.wait()
        self._shared.rest(_PREDICT_SECONDS)  # or all the waiting streams would start at once
        stream, estimate = self._stream, self._stream.estimate
        if estimate is None:  # it is being rebuilt
            return
        run, started = stream.era, time.perf_counter()
        result: dict[str, Any] | None
        try:
            result, seconds, final = await self._compute(estimate.best_model)
        except Exception as error:  # the disk, or whatever a user's model raises
            result, final = {"error": str(error)[:300] or repr(error)}, False
            seconds = min(_PREDICT_SECONDS + time.perf_counter() - started, 1.0)
        self._result = result and {"count": estimate.count, **result}
        self._made_at = (run, estimate.count if final else -1)
        self._own.rest(_REST_PER_WORK * seconds)
        self._shared.rest(min(_REST_PER_WORK * seconds, _LONGEST_SHARED_REST))

    async def _compute(self, model: str) -> tuple[dict[str, Any] | None, float, bool]:
        """The result, the seconds of work in it, and whether another try would show no more."""
        stream, started = self._stream, time.perf_counter()
        measurements = [x.measurement for x in await stream.recent(self._entries) if x.measurement]
        seconds, self._entries = time.perf_counter() - started, self._most
        while True:
            limit, grid = min(self._affordable, self._most), _GRID_PER_READING * self._affordable
            recent = Recent(stream.config, stream.intake, measurements, limit, grid)
            if not recent.measurements_used:
                return None, seconds, True
            curves = await stream.predict(recent.wanted, model)
            seconds += stream.predict_seconds
            grown = self._adapt(stream.predict_seconds, recent.limited)
            if not grown or stream.predict_seconds > _PREDICT_SECONDS:
                break
        # Traces are slow to read, and a few of them fill the chart.
        if recent.measurements_used < len(measurements):
            self._entries = min(2 * recent.measurements_used + 8, self._most)
        fringe, spent = await self._examine(recent, curves, model)
        result = {"model": model, "drifts": self._drifts, **recent.describe(curves, fringe)}
        return result, seconds + spent, not grown

    async def _examine(
        self, recent: Recent, curves: dict[str, Curve], model: str
    ) -> tuple[FastFringe | None, float]:
        """The curve as a fringe, if it is too fast to draw, and the seconds that this took."""
        examination = recent.examination(curves)
        seconds = 0.0
        try:
            wanted = next(examination)
            while True:
                found = await self._stream.predict(recent.along(wanted), model)
                seconds += self._stream.predict_seconds
                wanted = examination.send(np.array([each.mean for each in found.values()]))
        except StopIteration as end:
            return end.value, seconds

    def _adapt(self, seconds: float, limited: bool) -> bool:
        """Suits the number of points to how long a prediction took. Returns whether it rose."""
        self._quickest, before = min(self._quickest, seconds), self._affordable
        # For a model that is slow however few the points are, more of them cost little.
        spare = max(_PREDICT_SECONDS, 2 * self._quickest) / max(seconds, 1e-6)
        if spare < 0.5 or (spare > 1.2 and limited):
            wanted = math.ceil(before * min(spare, 8))
            self._affordable = min(max(wanted, _FEWEST_READINGS), _MOST_READINGS)
        return self._affordable > before
