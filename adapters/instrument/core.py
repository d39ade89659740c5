"""What the blocking and the asyncio client share, which is everything but how to wait.

Each operation is a generator. It yields when it has to wait for news, and returns its result.
"""

import contextlib
import itertools
import logging
import math
import os
import re
import secrets
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from nextshot.adapters.instrument.conversation import Conversation
from nextshot.adapters.instrument.link import Link
from nextshot.adapters.instrument.values import make_measurement
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.mqtt.payloads import check_size
from nextshot.adapters.mqtt.topics import STATUS, stream_topic
from nextshot.algorithms.errors import ConfigError, MeasurementError
from nextshot.algorithms.messages import Design, Estimate, Measurement
from nextshot.algorithms.validation import quote

Result = TypeVar("Result")
Steps = Generator[None, None, Result]

TICK_SECONDS = 0.1  # the longest wait between two steps
QUIET_SECONDS = 5.0  # a longer wait is explained in the log
_KEPT = " (the measurement is kept and resent while this client is open: do not tell it again)"

_log = logging.getLogger("nextshot.instrument")


class NoAnswerError(TimeoutError):
    """The broker or the daemon did not answer in time. The client can still be used."""


def checked_address(
    broker: str | BrokerAddress,
    timeout: float | None,
    username: str | None,
    password: str | None,
    files: Mapping[str, str | Path | None],
) -> BrokerAddress:
    if timeout is not None and not timeout > 0:
        raise ConfigError(f"timeout: give seconds above 0, or None, not {quote(timeout)}")
    if isinstance(broker, str):
        if password is None and (username or "@" in broker):
            password = os.environ.get("NEXTSHOT_BROKER_PASSWORD")
        return BrokerAddress.from_url(broker, username=username, password=password, **files)
    if not isinstance(broker, BrokerAddress):
        raise ConfigError(f'broker: give a URL, as "mqtt://127.0.0.1:1883", not {quote(broker)}')
    if any((username, password, *files.values())):
        raise ConfigError("broker: a BrokerAddress holds its own login and certificates")
    return broker


class Core:
    def __init__(
        self,
        stream: str,
        broker: str | BrokerAddress = "mqtt://127.0.0.1:1883",
        *,
        timeout: float | None = 60.0,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | Path | None = None,
        cert_file: str | Path | None = None,
        key_file: str | Path | None = None,
    ) -> None:
        """Start to connect. `timeout` is the seconds that a call may wait; None is for ever.

        With a `username` and no `password`, that is taken from NEXTSHOT_BROKER_PASSWORD.
        """
        if not re.fullmatch(r"\w[\w.-]*", stream):
            raise ConfigError("stream: give the NAME of [streams.NAME] first, and then the broker")
        files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        broker = checked_address(broker, timeout, username, password, files)
        self._prepare(stream, timeout)
        topics = [stream_topic(stream, "design"), stream_topic(stream, "rejected"), f"{STATUS}/#"]
        self._link = Link(broker, topics, self._on_message, self._on_change)
        self._link.start()

    def _prepare(self, stream: str, timeout: float | None) -> None:
        """Set up all but the link."""
        self._stream, self._timeout = stream, timeout or math.inf
        self._run = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(6)}"
        self._seq = itertools.count(1)
        self._lock = threading.RLock()
        self._conversation = Conversation(stream, self._on_rejected)
        self._verdicts: dict[int | None, str | None] = {}  # by the seq of each waiting `tell`
        self._wakers: set[Callable[[], object]] = set()
        self._estimate_readers = 0
        self._closed = self._was_connected = False

    @property
    def run(self) -> str:
        """The name under which this client's measurements are journalled."""
        return self._run

    @property
    def unacknowledged(self) -> list[Measurement]:
        """What was told, and is not yet known to be on the daemon's disk."""
        with self._lock:
            return list(self._conversation.outbox)

    def _ask(self, wait_if_paused: bool) -> Steps[Design]:
        def usable() -> Design | None:
            design = self._conversation.design
            held = design and design.paused and wait_if_paused and not design.stop
            return None if held else design

        return (yield from self._until(usable, "no design", wait_if_paused)).model_copy(deep=True)

    def _tell(self, **fields: object) -> Steps[None]:
        with self._lock:
            self._require_open()
            seq = next(self._seq)
            measurement = make_measurement(run=self._run, seq=seq, **fields)
            # The daemon cannot read the number of an oversized payload, to say whose it rejects.
            check_size(measurement.model_dump_json(exclude_none=True).encode())
            outbox = self._conversation.outbox
            outbox.append(measurement)
            self._verdicts[seq] = None
        try:
            yield from self._until(
                lambda: not outbox or (outbox[0].seq or 0) > seq, "no acknowledgement"
            )
        finally:
            with self._lock:
                reason = self._verdicts.pop(seq)
        if reason is not None:
            raise MeasurementError(reason)

    def _estimate(self) -> Steps[Estimate]:
        told = yield from self._ask(wait_if_paused=False)
        least = told.count + (told.pending or 0)

        def current() -> Estimate | None:
            design, estimate = self._conversation.design, self._conversation.estimate
            # A count above the design's is from before a reset.
            if design and estimate:
                most = design.count + (design.pending or 0)
                return estimate if min(least, most) <= estimate.count <= design.count else None
            return None

        with self._listening_to_estimates():
            return (yield from self._until(current, "no estimate"))

    def _close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._wake()
        self._disconnect()
        for measurement in self.unacknowledged:
            _log.error("nextshot: closed with no acknowledgement of %s", _brief(measurement))

    def _disconnect(self) -> None:
        self._link.stop()

    def _until(
        self, ready: Callable[[], Result | None], lacking: str, pausable: bool = False
    ) -> Steps[Result]:
        since, logged, count = time.monotonic(), "", None
        while True:
            with self._lock:
                self._require_open()
                self._send_due()
                if result := ready():
                    return result
                design = self._conversation.design
                trouble = self._trouble()
                kept = _KEPT if self._conversation.outbox else ""
            if design and design.pending and design.count != count:  # it is catching up
                since, count = time.monotonic(), design.count
            waited = time.monotonic() - since
            if self._link.refused:
                raise ConfigError(f"{self._link.trouble}{kept}")
            if pausable and design and design.paused:
                since, trouble = time.monotonic(), f"{self._stream!r} is paused"
                trouble += f", as {design.reason}" if design.reason else ""
            elif waited > self._timeout:
                raise NoAnswerError(f"{lacking} in {self._timeout:g} s: {trouble}{kept}")
            elif waited < QUIET_SECONDS:
                trouble = logged
            if trouble != logged:
                _log.warning("nextshot: waiting: %s", logged := trouble)
            yield

    def _trouble(self) -> str:
        return self._conversation.trouble() if self._link.connected else self._link.trouble

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("this instrument has been closed")

    def _send_due(self) -> None:
        if self._link.connected and (measurement := self._conversation.due()):
            payload = measurement.model_dump_json(exclude_none=True)
            self._link.publish(stream_topic(self._stream, "measurement"), payload)

    @contextlib.contextmanager
    def _listening_to_estimates(self) -> Iterator[None]:
        """Only on demand: an estimate that nobody reads could hold up the design behind it."""
        topic = stream_topic(self._stream, "estimate")
        with self._lock:
            self._estimate_readers += 1
            if self._estimate_readers == 1:
                self._conversation.estimate = None
                self._link.subscribe(topic)
        try:
            yield
        finally:
            with self._lock:
                self._estimate_readers -= 1
                if not self._estimate_readers:
                    self._link.unsubscribe(topic)

    @contextlib.contextmanager
    def _waking(self, waker: Callable[[], object]) -> Iterator[None]:
        with self._lock:
            self._wakers.add(waker)
        try:
            yield
        finally:
            with self._lock:
                self._wakers.discard(waker)

    def _wake(self) -> None:
        for waker in self._wakers:
            with contextlib.suppress(RuntimeError):  # its event loop was closed under it
                waker()

    # On the link's thread.

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with self._lock:
            self._conversation.hear(topic, payload, retained)
            self._send_due()
            self._wake()

    def _on_change(self, may_be_to_blame: bool = True) -> None:
        with self._lock:
            if may_be_to_blame and self._was_connected and not self._link.connected:
                self._conversation.hung_up()
            self._was_connected = self._link.connected
            self._conversation.forget()
            self._send_due()
            self._wake()

    def _on_rejected(self, measurement: Measurement, reason: str) -> None:
        if measurement.seq in self._verdicts:
            self._verdicts[measurement.seq] = reason
        else:
            _log.error("nextshot: the daemon rejected %s: %s", _brief(measurement), reason)


def _brief(measurement: Measurement) -> str:
    text = measurement.model_dump_json(exclude_none=True)
    return text if len(text) < 1000 else f"{text[:1000]}..."
