"""The daemon's connection to the broker: it routes messages to streams, and always comes back."""

import asyncio
import contextlib
import math
import random
import secrets
import socket
import time
from collections.abc import Awaitable, Callable

import aiomqtt
from prometheus_client import Counter

from nextshot.adapters.mqtt.client import Client, explain
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.mqtt.topics import HOLD, ROOT, STATUS, overlap, stream_topic, unshared
from nextshot.algorithms.errors import InputError
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.service.presence import HEARTBEAT_SECONDS, Echoes, Rivals, Status
from nextshot.daemon.service.seat import Session
from nextshot.daemon.streams.stream import Stream

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.1, 5.0
_SILENCE_SECONDS = 60
_STALLED_SECONDS = 5.0

Route = Callable[[bytes, bool], None]  # a payload, and whether it was retained


class Link:
    """`locate` gives the broker's address before each attempt.

    A broker that `is_embedded` keeps nothing for the daemon. It holds its senders back instead,
    until the link has subscribed, while the routes change, and after `stop_listening`.
    """

    def __init__(
        self,
        locate: Callable[[], Awaitable[BrokerAddress]],
        status_topic: str,
        connections: Counter,
        is_embedded: bool = False,
    ) -> None:
        self._is_embedded = is_embedded
        self._is_stopping = False
        self._received = 0  # messages of any kind
        self._locate, self._status_topic, self._connections = locate, status_topic, connections
        self._log = ThrottledLog()
        self._offline = Status(online=False, daemon=secrets.token_hex(6), host=socket.gethostname())
        self._streams: dict[str, Stream] = {}
        self._routes: dict[str, Route] = {}
        self._subscribed: dict[str, int] = {}
        self._optional, self._ever_sources = set[str](), set[str]()
        self._sources: dict[str, list[Stream]] = {}
        self._client: Client | None = None
        self._trouble = "not connected to the broker yet"
        self._echoes, self.rivals = Echoes(()), Rivals(())
        self._status_due = self._ever_received = False

    @property
    def connected(self) -> bool:
        return self._client is not None

    @property
    def daemon(self) -> str:
        return self._offline.daemon

    def problems(self) -> list[str]:
        if not self.connected:
            return [self._trouble]
        found = [
            f"{name}: another daemon, on {host!r}, serves this stream too; stop one of them"
            for name, host in self.rivals.contested().items()
        ]
        if denied := self._echoes.overdue():
            found.append(_denial(denied))
        elif self._status_topic in self._echoes.awaited:
            found.append("waiting for the broker to pass on a first message")
        return found

    def publish(self, topic: str, payload: str, retain: bool) -> None:
        """Nothing is kept for later: streams publish afresh after each connection."""
        if self._client is not None and (retain or not self._client.congested):
            self._client.send(topic, payload, retain=retain)
            self._echoes.sent(topic)

    def announce(self) -> None:
        """Publish the status soon, once for any number of calls."""
        if not self._status_due:
            self._status_due = True
            asyncio.get_running_loop().call_later(0.02, self._send_status)

    async def route(self, streams: dict[str, Stream], others: dict[str, Route]) -> None:
        """Serve these streams from now on, and listen on the topics of `others` too."""
        await self._hold_senders()  # What is under way still goes by the old routes.
        self._streams, self.rivals, self._sources = streams, Rivals(streams), {}
        self._routes, self._optional = dict(others), set(others)
        for name, stream in streams.items():
            self._routes[stream_topic(name, "measurement")] = stream.reception.measurement
            self._routes[stream_topic(name, "command")] = stream.reception.command
            if stream.config.source:
                self._sources.setdefault(stream.config.source.topic, []).append(stream)
        self._ever_sources |= self._sources.keys()
        if (client := self._client) is not None:
            with contextlib.suppress(aiomqtt.MqttError):  # the next connection subscribes afresh
                try:
                    added = await self._subscribe(client)
                except InputError as error:
                    self._log("error", "access denied", reason=str(error))
                else:
                    for name in (x for x in streams if stream_topic(x, "design") in added):
                        streams[name].republish()
            self.announce()
            self._release_senders(client)

    async def stop_listening(self) -> None:
        """Take in all that the embedded broker has acknowledged, and let it acknowledge no more."""
        self._is_stopping = True
        await self._hold_senders()

    async def run(self, session: Session) -> None:
        """Until cancelled."""
        delay = _FIRST_RETRY_SECONDS
        while True:
            started = time.monotonic()
            try:
                await self._connect(await self._locate(), session)
            except InputError as error:
                self._report(str(error))
            stable = time.monotonic() - started > 2 * _LAST_RETRY_SECONDS
            delay = _FIRST_RETRY_SECONDS if stable else min(1.5 * delay, _LAST_RETRY_SECONDS)
            await asyncio.sleep(delay * random.uniform(0.5, 1))

    async def _connect(self, address: BrokerAddress, session: Session) -> None:
        goodbye = self._offline.model_dump_json(exclude_defaults=True)
        will = aiomqtt.Will(self._status_topic, goodbye, qos=1, retain=True)
        try:
            kept = session.name if session.lasting else None
            client = Client(address, self._receive, session=kept, name=session.name, will=will)
            async with client:
                try:
                    former = {*session.former_sources, *self._ever_sources} - self._sources.keys()
                    for topic in former:
                        client.leave(topic)  # or an old wildcard could deliver a message twice
                    self._subscribed, self._echoes = {}, Echoes([self._status_topic])
                    await self._subscribe(client)
                    self._client, self._trouble = client, "the connection to the broker was lost"
                    self._release_senders(client)
                    self._connections.inc()
                    self._log("info", "connected", broker=address.url)
                    await self._attend(client)
                finally:
                    self._client = None
                    client.send(self._status_topic, goodbye, retain=True)
        except aiomqtt.MqttError as error:
            self._report(explain(error, address))

    async def _hold_senders(self) -> None:
        """Returns when every message that the broker took before has been routed."""
        client = self._client
        if not self._is_embedded or client is None:
            return
        held = asyncio.create_task(client.subscribe(HOLD, timeout=math.inf))
        try:
            # The answer comes behind any backlog, so it is waited for as long as that is moving.
            received = -1
            while not held.done() and self._client is client and self._received > received:
                received = self._received
                await asyncio.wait([held], timeout=_STALLED_SECONDS)
            if not held.done() or held.exception():
                reason = "it did not answer, so measurements that it has acknowledged may be lost"
                self._log("error", "embedded broker not drained", reason=reason)
        finally:
            held.cancel()

    def _release_senders(self, client: Client) -> None:
        if self._is_embedded and not self._is_stopping:
            client.leave(HOLD)

    async def _subscribe(self, client: Client) -> set[str]:
        """Until the subscriptions are those that are wanted. Returns the new ones."""
        added = set[str]()
        while (wanted := self._wanted()) != self._subscribed:
            new = {topic: qos for topic, qos in wanted.items() if topic not in self._subscribed}
            gone, self._subscribed = self._subscribed.keys() - wanted.keys(), wanted
            for topic in gone:
                client.leave(topic)
            designs = {stream_topic(name, "design") for name in self._streams}
            codes = await client.subscribe(list(new.items())) if new else ()
            self._echoes.expect(designs & new.keys(), gone)
            refused = [
                topic
                for topic, code in zip(new, codes, strict=False)
                if getattr(code, "is_failure", False) and topic not in self._optional
            ]
            if refused:
                raise InputError(_denial(refused))
            added |= new.keys()
        return added

    def _wanted(self) -> dict[str, int]:
        """With the QoS of each. No broker is to keep a reload for a daemon that is away."""
        designs = [stream_topic(name, "design") for name in self._streams]
        passing = dict.fromkeys((f"{STATUS}/#", *designs, *self._optional), 0)
        return dict.fromkeys((*self._routes, *self._sources), 1) | passing

    async def _attend(self, client: Client) -> None:
        for stream in self._streams.values():
            stream.republish()
        since, reported = time.monotonic(), False
        while True:
            self._send_status()
            await client.stay(HEARTBEAT_SECONDS + 0.1)
            denied = self._echoes.overdue()
            if denied and not reported:
                self._log("error", "access denied", reason=_denial(denied))
            reported = bool(denied)
            for name, stream in self._streams.items():
                if stream_topic(name, "design") in denied:
                    stream.republish()  # to notice when the ACL is mended
            if not self._ever_received and time.monotonic() - since > _SILENCE_SECONDS:
                self._ever_received = True
                self._log(
                    "warning",
                    "nothing received",
                    reason="if an instrument is publishing, check its topic, and that the broker's "
                    "ACL lets it write and this daemon read there",
                )

    def _send_status(self) -> None:
        self._status_due = False
        states = {name: stream.state for name, stream in self._streams.items()}
        update = {"online": True, "time": time.time(), "streams": states}
        self.publish(
            self._status_topic, self._offline.model_copy(update=update).model_dump_json(), True
        )

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._received += 1
        if route := self._routes.get(topic):
            self._ever_received |= topic not in self._optional
            route(payload, retained)
        elif not topic.startswith(f"{ROOT}/"):
            for wanted, streams in self._sources.items():
                for stream in streams if overlap(unshared(wanted), topic) else ():
                    self._ever_received = True
                    stream.reception.measurement(payload, retained, foreign=True)
        elif not retained:  # a retained status or design may be that of a daemon long gone
            first = self._echoes.heard(topic)
            if overlap(f"{STATUS}/#", topic):
                self._hear_status(topic, payload)
            elif first and self._client is not None:
                self._client.leave(topic)

    def _hear_status(self, topic: str, payload: bytes) -> None:
        with contextlib.suppress(ValueError):
            status = Status.model_validate_json(payload)
            if status.daemon == self._offline.daemon:
                return
            if shared := self.rivals.hear(status):
                self._log("error", "another daemon serves this", streams=shared, host=status.host)
            if shared or (topic == self._status_topic and not status.online):
                self.announce()

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._log("error", "broker unavailable", reason=trouble)
        self._trouble = trouble


def _denial(topics: list[str]) -> str:
    more = f" and {len(topics) - 3} more" if len(topics) > 3 else ""
    return (
        f"the broker passes on nothing on {', '.join(topics[:3])}{more}; "
        f"its ACL must let this user read and write {ROOT}/#"
    )
