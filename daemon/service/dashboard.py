"""The dashboard's routes: its page, and the JSON that the page reads. All are read-only."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from aiohttp import web

from nextshot.adapters.dashboard.page import encode, json_response, page_routes
from nextshot.adapters.dashboard.timeline import spell
from nextshot.adapters.terminal.report import quantities
from nextshot.algorithms.validation import quote
from nextshot.daemon.service.fit_watch import FitWatch, Pace
from nextshot.daemon.streams.stream import Stream

_FRESH_SECONDS = 0.4  # viewers who ask within this time share one answer
_FIT_PATIENCE = 0.25


def dashboard_routes(
    streams: Callable[[], Mapping[str, Stream]], problems: Callable[[], list[str]]
) -> list[web.RouteDef]:
    views = _Views(streams, problems)
    return [
        *page_routes(),
        web.get("/api/streams", views.overview),
        web.get("/api/streams/{name}", views.detail),
    ]


class _Views:
    def __init__(
        self, streams: Callable[[], Mapping[str, Stream]], problems: Callable[[], list[str]]
    ) -> None:
        self._streams, self._problems = streams, problems
        self._pace = Pace()
        self._fits: dict[str, FitWatch] = {}
        self._answers: dict[str | None, tuple[float, bytes]] = {}

    async def overview(self, _: web.Request) -> web.Response:
        def content() -> dict[str, Any]:
            streams = self._streams().values()
            # By its name alone, since a stream's problem may hold a number that has just changed.
            own = tuple(f"{stream.name}: " for stream in streams)
            return {
                "problems": [each for each in self._problems() if not each.startswith(own)],
                "streams": [_summary(stream) for stream in streams],
            }

        return self._answer(None, content)

    async def detail(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if (stream := self._streams().get(name)) is None:
            return json_response(encode({"error": f"there is no stream {quote(name)}"}), 404)
        if name not in self._fits:
            self._fits[name] = FitWatch(stream, self._pace)
        recent = await self._fits[name].latest(_FIT_PATIENCE)

        def content() -> dict[str, Any]:
            estimate, design = stream.estimate, stream.design
            empty: dict[str, Any] = {"history": None, "quantities": [], "allowed_for": []}
            return {
                **_summary(stream),
                "estimate": estimate,
                "design": design and design.model_dump(exclude_none=True, exclude={"ack"}),
                **(stream.timeline.describe(estimate) if estimate else empty),
                "recent": recent,
            }

        return self._answer(name, content)

    def _answer(self, key: str | None, content: Callable[[], dict[str, Any]]) -> web.Response:
        since = time.monotonic() - _FRESH_SECONDS
        if self._answers.get(key, (-math.inf,))[0] < since:
            self._answers = {k: kept for k, kept in self._answers.items() if kept[0] >= since}
            self._answers[key] = (time.monotonic(), encode(content()))
        return json_response(self._answers[key][1])


def _summary(stream: Stream) -> dict[str, Any]:
    estimate = stream.estimate
    state, message = _state(stream)
    problems = [each.removeprefix(f"{stream.name}: ") for each in stream.problems()]
    return {
        "name": stream.name,
        "state": state,
        "message": message,
        "problems": [each for each in problems if not each.startswith("recovering")],
        "warnings": estimate.health.warnings if estimate else [],
        "count": estimate.count if estimate else None,
        "backlog": stream.backlog,
        "skipped": stream.inference.skipped,
        "idle_seconds": stream.idle_seconds,
        "headline": _headline(stream),
    }


def _state(stream: Stream) -> tuple[str, str]:
    estimate, design = stream.estimate, stream.design
    if stream.state == "failed":
        return "failed", "The model or the journal has failed, so what is shown may be out of date."
    if stream.state == "recovering" or estimate is None or design is None:
        return "recovering", f"Recovering from the journal: {stream.backlog:,} entries to go."
    if design.paused:
        why = design.reason or "instruments wait until the stream is resumed"
        return "paused", f"Paused: {why}."
    if design.stop:
        return "done", f"Done: {design.stop}."
    if not estimate.count:
        return "waiting", "No measurements yet: the values shown are the prior."
    if any(each.code == "no_signal" for each in estimate.health.warnings):
        return "searching", "No signal: the values shown are from before it went."
    if estimate.health.state == "searching":
        return "searching", "Searching: the belief has not yet settled into one simple peak."
    if estimate.health.warnings:
        return "tracking", "Tracking, but there is reason to doubt the estimate."
    return "tracking", "Tracking: the belief has one peak, which each measurement refines."


def _headline(stream: Stream) -> str | None:
    """The first target, or else the first parameter."""
    if (estimate := stream.estimate) is None or not estimate.count:
        return None
    found = list(quantities(estimate, stream.config, estimate.best_model))
    for name, summary, unit in [each for each in found if each[0] in stream.config.target] or found:
        return f"{name} = {spell(summary, unit)}"
    return None
