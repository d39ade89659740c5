"""Reads the config again on request. No request can name a file: it is the daemon's own."""

import asyncio
import contextlib
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable

from nextshot.adapters.mqtt.reloads import Reloaded, Request
from nextshot.algorithms.errors import InputError
from nextshot.daemon.config import Config
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.service.roster import Plan, Roster
from nextshot.daemon.service_tables import SERVICE_TABLES

_REMEMBERED = 16
_REBUILD_SECONDS = 3.0  # that an answer waits for the streams


class Reloader:
    """For the event loop, but `ask` is for any thread. `apply` carries out a plan."""

    def __init__(
        self,
        roster: Roster,
        daemon: str,
        apply: Callable[[Plan], Awaitable[None]],
        answer: Callable[[str], None],
    ) -> None:
        self._roster, self._daemon, self._apply, self._answer = roster, daemon, apply, answer
        self._started_with, self._log = roster.config, ThrottledLog()
        self._requests: deque[Request] = deque(maxlen=_REMEMBERED)
        self._answers: deque[Reloaded] = deque(maxlen=_REMEMBERED)

    def ask(self) -> None:
        self._requests.append(Request())

    def hear(self, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(ValueError):
            if not retained:
                self._requests.append(Request.model_validate_json(payload.strip() or b"{}"))

    async def attend(self) -> None:
        """To the oldest request, if there is one."""
        if self._requests:
            request = self._requests.popleft()
            earlier = (x for x in self._answers if request.id is not None and x.id == request.id)
            if (answer := next(earlier, None)) is None:
                self._answers.append(answer := await self._reload(request))
            self._answer(answer.model_dump_json(exclude_none=True))

    async def _reload(self, request: Request) -> Reloaded:
        roster, path = self._roster, self._roster.config.path
        answer = Reloaded(
            id=request.id, daemon=self._daemon, host=socket.gethostname(), config=path and str(path)
        )
        try:
            plan = await asyncio.to_thread(self._plan, request)
        except (Exception, SystemExit) as error:  # also whatever a user's module raises
            answer.error = str(error) if isinstance(error, InputError) else repr(error)
            self._log("error", "reload refused", reason=answer.error)
            return answer
        if plan is None:
            return answer.model_copy(update={"other_file": True})
        await self._apply(plan)
        answer.added, answer.changed, answer.removed = [*plan.added], [*plan.changed], plan.removed
        answer.needs_restart = _differing_tables(self._started_with, plan.config)
        done = answer.model_dump(include={"added", "changed", "removed", "needs_restart"})
        self._log("warning" if answer.needs_restart else "info", "reloaded", **done)
        deadline, answer.rebuilding = (
            time.monotonic() + _REBUILD_SECONDS,
            [*plan.added, *plan.changed],
        )
        while answer.rebuilding and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
            answer.rebuilding = [x for x in answer.rebuilding if not roster.streams[x].estimate]
        return answer

    def _plan(self, request: Request) -> Plan | None:
        old = self._roster.config
        if request.digest and request.digest != old.digest_on_disk():
            return None
        return self._roster.plan(old.read_again(), self._started_with.workers.timeout)


def _differing_tables(old: Config, new: Config) -> list[str]:
    return [name for name in SERVICE_TABLES if getattr(old, name) != getattr(new, name)]
