"""The instrument's side of the protocol, with no I/O.

- A measurement leaves `outbox` only when the daemon acknowledges or rejects it.
- Only the oldest is in flight, so an `ack` of one never hides the loss of another.
- A design is fresh only if the outbox is empty and the daemon is known to be alive. A broker
  keeps a retained design, and even a retained "online", long after their daemon has gone.
"""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable

from pydantic import BaseModel

from nextshot.adapters.mqtt.topics import STATUS, stream_topic
from nextshot.algorithms.messages import Design, Estimate, Measurement
from nextshot.algorithms.validation import suggest

FIRST_RESEND_SECONDS, LAST_RESEND_SECONDS = 1.0, 8.0
_HANG_UPS, _LARGE_BYTES = 3, 100_000  # so many, on a payload so large, are no accident
SILENCE_SECONDS = 16.0  # three of the daemon's heartbeats


class Rejection(BaseModel):
    """Why a measurement was not taken in, with its `run` and `seq` if they could be read."""

    reason: str
    run: str | None = None
    seq: int | None = None


class Heartbeat(BaseModel):
    """What an instrument needs of a daemon's status."""

    online: bool
    daemon: str
    time: float | None = None
    streams: dict[str, str] = {}

    def age(self, retained: bool) -> float:
        """In seconds, as it arrives."""
        # Between hosts whose clocks disagree, this costs the wait for the next heartbeat.
        return abs(time.time() - (self.time or 0)) if retained else 0.0


class Conversation:
    """Not safe across threads. `on_rejected` gets a measurement and the daemon's reason."""

    def __init__(
        self,
        stream: str,
        on_rejected: Callable[[Measurement, str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._stream, self._on_rejected, self._clock = stream, on_rejected, clock
        self.outbox: deque[Measurement] = deque()
        self.estimate: Estimate | None = None
        self._design: Design | None = None
        self._alive_until = -math.inf
        self._daemon: str | None = None
        self._state: str | None = None
        self._others: set[str] = set()
        self._send_at, self._patience = -math.inf, FIRST_RESEND_SECONDS
        self._hang_ups = 0

    @property
    def alive(self) -> bool:
        return self._clock() < self._alive_until

    @property
    def design(self) -> Design | None:
        """The newest design, if it is fresh."""
        return self._design if self.alive and not self.outbox else None

    def due(self) -> Measurement | None:
        """The measurement to publish now, if any."""
        if not self.outbox or self._clock() < self._send_at:
            return None
        self._send_at = self._clock() + self._patience
        self._patience = min(2 * self._patience, LAST_RESEND_SECONDS)
        return self.outbox[0]

    def forget(self) -> None:
        """The connection is new or lost, so whatever was heard may have been overtaken."""
        self._design = self.estimate = self._daemon = self._state = None
        self._alive_until = -math.inf
        self._others.clear()
        self._send_at_once()

    def hung_up(self) -> None:
        """The broker has dropped the connection, which is all that it says of its size limit."""
        just_sent = self._clock() < self._send_at and self._patience <= 2 * FIRST_RESEND_SECONDS
        self._hang_ups = self._hang_ups + 1 if self.outbox and just_sent else 0
        if self._hang_ups >= _HANG_UPS:
            oldest = self.outbox[0]
            if (size := len(oldest.model_dump_json(exclude_none=True))) > _LARGE_BYTES:
                self._settle(oldest.run, oldest.seq)
                self._on_rejected(
                    oldest,
                    f"the broker hangs up each time that it is sent these {size:,} bytes; raise "
                    "its limit (Mosquitto's max_packet_size), or send the trace in parts",
                )

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(ValueError):  # anybody can publish anything on these topics
            if topic == stream_topic(self._stream, "design"):
                self._hear_design(Design.model_validate_json(payload), retained)
            elif topic == stream_topic(self._stream, "estimate"):
                self.estimate = Estimate.model_validate_json(payload)
            elif topic == stream_topic(self._stream, "rejected"):
                rejection = Rejection.model_validate_json(payload)
                if measurement := self._settle(rejection.run, rejection.seq):
                    self._on_rejected(measurement, rejection.reason)
            elif topic.startswith(STATUS):
                status = Heartbeat.model_validate_json(payload)
                self.hear_heartbeat(status, retained, status.age(retained))

    def trouble(self) -> str:
        """The likeliest reason for a wait, when the broker is connected."""
        name = repr(self._stream)
        if self.design:
            return (
                f"the estimate of {name} is catching up with its measurements; the model may be "
                "slow, or the broker's ACL may hide estimates from this user"
            )
        if self.alive:
            return (
                f"the daemon is up, but has not answered on {name}; it may be busy or unable to "
                "write its journal (see its log), or the broker's ACL may deny this user"
            )
        if self._state == "recovering":
            return f"the daemon is still recovering {name} from its journal"
        if self._state == "failed":
            return (
                f"the model or the journal of {name} has failed; see /readyz, or the daemon's log"
            )
        if self._others and self._state is None:
            return f"no daemon serves {name}; {suggest(self._stream, sorted(self._others))}"
        return (
            f"no daemon is serving {name}; check that `nextshot run` is running on this broker, "
            f"and that the broker's ACL lets this user read {STATUS}/#"
        )

    def _hear_design(self, design: Design, retained: bool) -> None:
        self._design = design
        if not retained:
            self._alive_until = self._clock() + SILENCE_SECONDS
        if design.ack:
            self._settle(design.ack.run, design.ack.seq)

    def hear_heartbeat(self, status: Heartbeat, retained: bool, age: float) -> None:
        if status.online and not age < SILENCE_SECONDS:
            return
        state = status.streams.get(self._stream) if status.online else None
        # Until a heartbeat has named our daemon, any that leaves may be it.
        leaving = self._daemon is None and not status.online and not retained
        if state is None and status.daemon != self._daemon and not leaving:
            self._others.update(status.streams)
            return
        if state == "ready" and (status.daemon, state) != (self._daemon, self._state):
            self._send_at_once()
        self._daemon, self._state = status.daemon, state or "offline"
        # The daemon publishes its first design before it says that the stream is ready.
        self._alive_until = self._clock() + SILENCE_SECONDS - age if state == "ready" else -math.inf

    def _settle(self, run: str | None, seq: int | None) -> Measurement | None:
        if not self.outbox or (self.outbox[0].run, self.outbox[0].seq) != (run, seq):
            return None
        self._send_at_once()
        self._hang_ups = 0
        return self.outbox.popleft()

    def _send_at_once(self) -> None:
        self._send_at, self._patience = -math.inf, FIRST_RESEND_SECONDS
