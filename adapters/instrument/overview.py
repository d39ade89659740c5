"""What the broker says of all streams, with no I/O. Only a live daemon's streams count."""

import contextlib
import time

from nextshot.adapters.instrument.conversation import SILENCE_SECONDS, Heartbeat
from nextshot.adapters.mqtt.topics import STATUS, overlap, stream_in, stream_topic
from nextshot.algorithms.standing import Standing

TOPICS = [f"{STATUS}/#", stream_topic("+", "standing")]


class Overview:
    """Not safe across threads."""

    def __init__(self) -> None:
        self._standings: dict[str, Standing] = {}
        self._beats: dict[str, tuple[Heartbeat, float]] = {}  # by topic, with when each runs out
        self._ahead = 0.0  # the daemon's clock, of this machine's

    def forget(self) -> None:
        self._standings.clear()
        self._beats.clear()

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(ValueError):  # anybody can publish anything on these topics
            if overlap(TOPICS[0], topic):
                beat = Heartbeat.model_validate_json(payload)
                age = beat.age(retained)
                self._beats[topic] = beat, time.monotonic() + SILENCE_SECONDS - age
                self._ahead = beat.time - time.time() if beat.time and not retained else self._ahead
            elif overlap(TOPICS[1], topic):
                name = stream_in(topic)
                self._standings.pop(name, None)
                self._standings[name] = Standing.model_validate_json(payload)

    def now(self) -> float:
        """By the daemon's clock, which is that of `Standing.measured`."""
        return time.time() + self._ahead

    def heartbeats(self) -> list[tuple[Heartbeat, float]]:
        """The last of each live daemon, with its age in seconds."""
        now = time.monotonic()
        aged = ((beat, SILENCE_SECONDS - (until - now)) for beat, until in self._beats.values())
        return [(beat, age) for beat, age in aged if beat.online and age < SILENCE_SECONDS]

    def daemons(self) -> dict[str, list[str]]:
        """The streams of each."""
        return {beat.daemon: list(beat.streams) for beat, _ in self.heartbeats()}

    def standings(self) -> dict[str, Standing]:
        served = (name for names in self.daemons().values() for name in names)
        return {name: self._standings[name] for name in served if name in self._standings}

    def unheard(self) -> list[str]:
        """The streams that are served, and have not said where they stand."""
        return [x for names in self.daemons().values() for x in names if x not in self._standings]
