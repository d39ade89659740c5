"""The dashboard's routes: its page, and the JSON that the page reads. All are read-only."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Hashable, Mapping
from typing import Any

from aiohttp import web

from nextshot.adapters.dashboard.goals import goals
from nextshot.adapters.dashboard.history import Point, figures_of
from nextshot.adapters.dashboard.page import encode, json_response, page_routes
from nextshot.adapters.dashboard.timeline import describe
from nextshot.adapters.terminal.device import headlines
from nextshot.algorithms.standing import Standing, needs
from nextshot.algorithms.validation import quote
from nextshot.daemon.service.fit_watch import FitWatch, Pace
from nextshot.daemon.streams.stream import Stream

_DUE = "Due again: it was done, and drift has since taken it past its goal."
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
        self._answers: dict[Hashable, tuple[float, bytes]] = {}

    async def overview(self, _: web.Request) -> web.Response:
        async def content() -> dict[str, Any]:
            streams, now = self._streams(), time.time()
            standings = {name: stream.bulletin.standing() for name, stream in streams.items()}
            needed = needs(standings, now)
            # By its name alone, since a stream's problem may hold a number that has just changed.
            own = tuple(f"{name}: " for name in streams)
            return {
                "problems": [each for each in self._problems() if not each.startswith(own)],
                "streams": [
                    _summary(streams[name], standing, now) | {"need": needed.get(name)}
                    for name, standing in standings.items()
                ],
            }

        return await self._answer(None, content)

    async def detail(self, request: web.Request) -> web.Response:
        name, streams = request.match_info["name"], self._streams()
        if (stream := streams.get(name)) is None:
            return json_response(encode({"error": f"there is no stream {quote(name)}"}), 404)
        if (seconds := _seconds(asked := request.query.get("range"))) is None and asked is not None:
            return json_response(encode({"error": "range: give seconds above 0, or all"}), 400)
        if name not in self._fits or self._fits[name].config is not stream.config:
            self._fits = {key: each for key, each in self._fits.items() if key in streams}
            self._fits[name] = FitWatch(stream, self._pace)
        recent = await self._fits[name].latest(_FIT_PATIENCE)
        return await self._answer((name, seconds), lambda: _detail(stream, seconds, recent))

    async def _answer(
        self, key: Hashable, content: Callable[[], Awaitable[dict[str, Any]]]
    ) -> web.Response:
        since = time.monotonic() - _FRESH_SECONDS
        if (kept := self._answers.get(key, (-math.inf, b"")))[0] < since:
            kept = (time.monotonic(), encode(await content()))
            self._answers = {k: each for k, each in self._answers.items() if each[0] >= since}
            self._answers[key] = kept
        return json_response(kept[1])


def _seconds(text: str | None) -> float | None:
    try:
        seconds = math.inf if text == "all" else float(text or "")
    except ValueError:
        return None
    return seconds if seconds > 0 else None


async def _detail(stream: Stream, seconds: float | None, recent: Any) -> dict[str, Any]:
    """With no range, the history is that since the last reset."""
    estimate, design, config, now = stream.estimate, stream.design, stream.config, time.time()
    chronicle, position = stream.chronicle, stream.bulletin.position
    found = _summary(stream, stream.bulletin.standing(), now) | {
        "estimate": estimate,
        "design": design and design.model_dump(exclude_none=True, exclude={"ack"}),
        "recent": recent,
        "retracted": stream.amendments.spans(),
    }
    first, since = (0, now - seconds) if seconds else (stream.amendments.reset, -math.inf)

    def past() -> dict[str, Any]:
        points, marks = chronicle.history.read(stream.name, first, since)
        shown: dict[str, Any] = {"history": None, "quantities": [], "allowed_for": []}
        if estimate:
            at = next((each.time for each in points if each.position == position), now)
            earlier = [each for each in points if each.position < position]
            last = Point(position, at, estimate.count, figures_of(estimate))
            shown = describe(estimate, config, [*earlier, last])
        return shown | {"marks": [each._asdict() for each in marks], "time": now}

    return found | await asyncio.to_thread(past)


def _summary(stream: Stream, standing: Standing, now: float) -> dict[str, Any]:
    is_due, rejected = standing.shown_state(now) == "due", standing.rejected
    return {
        "name": stream.name,
        "state": standing.state,
        "due": is_due,
        "message": _DUE if is_due else standing.message,
        "waiting": stream.design.waiting if stream.design else None,
        "problems": standing.problems,
        "warnings": standing.warnings,
        "rejected": rejected and {**rejected.model_dump(), "message": rejected.sentence()},
        "count": standing.count if stream.estimate else None,
        "backlog": stream.backlog,
        "skipped": stream.inference.skipped,
        "idle_seconds": stream.idle_seconds,
        "age_seconds": standing.age(now),
        "shortfall": standing.shortfall(now) or None,
        "goals": goals(standing, now),
        "upstream": standing.upstream,
        "headline": next(iter(headlines(standing)), None),
    }
