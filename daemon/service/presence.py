"""What a daemon learns from listening to the broker: who else is there, and whether it is heard."""

import time
from collections.abc import Callable, Collection

from pydantic import BaseModel

HEARTBEAT_SECONDS = 5.0
_ECHO_SECONDS = 5.0


class Status(BaseModel):
    """The retained message on `nextshot/status`, and the last will."""

    online: bool
    daemon: str  # new at each start
    host: str = ""
    time: float | None = None
    streams: dict[str, str] = {}  # recovering, ready or failed


class Rivals:
    """Other daemons that serve some of our streams, known by their heartbeats."""

    def __init__(self, streams: Collection[str], clock: Callable[[], float] = time.monotonic):
        self._streams, self._clock = set(streams), clock
        self._heard: dict[str, tuple[float, str, set[str]]] = {}

    def hear(self, status: Status) -> list[str]:
        """Take note of another daemon's status. Returns the shared streams, if that is news."""
        self._heard = self._current()
        known = self._heard.pop(status.daemon, None)
        shared = self._streams.intersection(status.streams) if status.online else set()
        if shared:
            self._heard[status.daemon] = (self._clock(), status.host, shared)
        return [] if known else sorted(shared)

    def contested(self) -> dict[str, str]:
        """The other daemon's host, by stream."""
        return {name: host for _, host, shared in self._current().values() for name in shared}

    def _current(self) -> dict[str, tuple[float, str, set[str]]]:
        oldest = self._clock() - 3 * HEARTBEAT_SECONDS
        return {name: seen for name, seen in self._heard.copy().items() if seen[0] > oldest}


class Echoes:
    """Topics on which we wait to hear our own message.

    A broker grants a subscription and takes a message that its ACL denies, and then delivers
    nothing. A missing echo is the only sign.
    """

    def __init__(self, topics: Collection[str]) -> None:
        self._first_sent: dict[str, float | None] = dict.fromkeys(topics)

    def expect(self, added: Collection[str], removed: Collection[str]) -> None:
        kept = {topic: at for topic, at in self._first_sent.items() if topic not in removed}
        self._first_sent = kept | dict.fromkeys(added)

    def sent(self, topic: str) -> None:
        if self._first_sent.get(topic, 0) is None:
            self._first_sent[topic] = time.monotonic()

    def heard(self, topic: str) -> bool:
        """True the first time."""
        return self._first_sent.pop(topic, 0) != 0

    @property
    def awaited(self) -> list[str]:
        return list(self._first_sent.copy())

    def overdue(self) -> list[str]:
        limit = time.monotonic() - _ECHO_SECONDS
        return [topic for topic, at in self._first_sent.copy().items() if at and at < limit]
