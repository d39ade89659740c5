"""Keeps each viewed stream's fitted curve fresh, within a small share of the daemon's time."""

import asyncio
import time
from typing import Any

from nextshot.adapters.dashboard.recent import Recent, readings_within
from nextshot.adapters.recordings.columns import drifts
from nextshot.daemon.stream import Stream

_REST_PER_WORK = 30  # so that curves take about 3% of the time
_LONGEST_SHARED_REST = 2.0  # one slow model must not freeze the other streams' curves
_PREDICT_SECONDS = 0.05  # the longest that a design should have to wait for a curve
_FEWEST_READINGS, _MOST_READINGS = 2, 300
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
        self._drifts = drifts(stream.config)
        self._most = _MOST_DRIFTING_READINGS if self._drifts else _MOST_READINGS
        self._readings = _FEWEST_READINGS  # until the model has shown how quick it is
        self._entries = self._most
        self._task: asyncio.Task[None] | None = None
        self._made_at = (-1, -1)  # the timeline's run, and the count
        self._result: dict[str, Any] | None = None

    async def latest(self, patience: float) -> dict[str, Any] | None:
        """An older result if a new one takes too long, but never one from before a reset."""
        stream = self._stream
        if stream.estimate is None or not stream.estimate.count:
            return None
        stale = self._made_at != (stream.timeline.run, stream.estimate.count)
        if stale and stream.state == "ready" and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._refresh())
            await asyncio.wait([self._task], timeout=patience)
        return self._result if self._made_at[0] == stream.timeline.run else None

    async def _refresh(self) -> None:
        await self._own.wait()
        await self._shared.wait()
        self._shared.rest(_PREDICT_SECONDS)  # or all the waiting streams would start at once
        stream, estimate = self._stream, self._stream.estimate
        assert estimate
        made_at = (stream.timeline.run, estimate.count)
        result: dict[str, Any] | None
        try:
            result, seconds = await self._compute(estimate.best_model)
        except Exception as error:  # the disk, or whatever a user's model raises
            result, seconds = {"error": str(error)[:300] or repr(error)}, _PREDICT_SECONDS
        self._result, self._made_at = result and {"count": estimate.count, **result}, made_at
        self._own.rest(_REST_PER_WORK * seconds)
        self._shared.rest(min(_REST_PER_WORK * seconds, _LONGEST_SHARED_REST))

    async def _compute(self, model: str) -> tuple[dict[str, Any] | None, float]:
        """The result, and the seconds of work in it."""
        stream, started = self._stream, time.perf_counter()
        settings = stream.config.settings.keys()
        # The journal may hold measurements from before the config was changed.
        measurements = [
            entry.measurement
            for entry in await stream.recent(self._entries)
            if entry.measurement and entry.measurement.settings.keys() == settings
        ]
        seconds = time.perf_counter() - started
        if not measurements:
            self._entries = self._most
            return None, seconds
        while True:
            recent = Recent(stream.config, measurements, self._readings)
            curves = await stream.predict(recent.wanted, model)
            seconds += stream.predict_seconds
            rate = recent.predictions / max(stream.predict_seconds, 1e-6)
            affordable = readings_within(rate * _PREDICT_SECONDS) if settings else self._most
            shown = self._readings
            self._readings = max(shown, min(affordable, self._most))
            if self._readings < 1.2 * shown:
                break
        # Traces are slow to read, and a few of them fill the chart.
        self._entries = min(2 * recent.measurements_used + 8, self._most)
        if recent.measurements_used == len(measurements):
            self._entries = self._most
        return {"model": model, "drifts": self._drifts, **recent.describe(curves)}, seconds
