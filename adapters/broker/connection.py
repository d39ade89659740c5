"""One client's connection.

The broker acknowledges a measurement only if the daemon will get it. A sender is *held*, which is
to say not read, in two cases:

- The daemon has fallen behind, and the sender has published to it.
- The daemon is not listening: before it has subscribed, while it changes its subscriptions, and
  once it stops. Any sender is then held at its next message. See `topics.HOLD`.

Any other client that falls behind is dropped, so the daemon never waits for it.
"""

import asyncio
import secrets
import sys
import time
from dataclasses import dataclass, field
from typing import cast

from nextshot.adapters.broker import packets
from nextshot.adapters.broker.packets import Fields, Kind, Message, ProtocolError, packet
from nextshot.adapters.broker.router import Options, Report, Router, Session
from nextshot.adapters.mqtt.topics import HOLD

MAX_CLIENTS = 500 if sys.platform == "win32" else 1000  # Windows can watch only 512 sockets.
MAX_UNREAD_BYTES = 32 * 2**20  # for one client, beside the message that is being added
_OWNER_UNREAD_BYTES = 2**20
_GREETING_SECONDS = 10
_OWNER_AWAY_SECONDS = 5  # after which a held sender is dropped
_VERSIONS = {("MQIsdp", 3), ("MQTT", 4), ("MQTT", 5)}
# MQTT 5's properties, by their numbers.
_ASSIGNED_ID = b"\x12"
_NO_SUBSCRIPTION_IDS = b"\x29\0"
_LEAVE_WITH_WILL = 4


@dataclass
class Broker:
    """What the connections share. `owner` is the daemon's client id."""

    router: Router
    report: Report
    owner: str
    waits_for_owner: bool = False  # senders are held whenever the daemon is not connected
    on_hold: bool = False  # the daemon is not listening
    connections: set["Connection"] = field(default_factory=set)
    unsent: set["Connection"] = field(default_factory=set)
    held: set["Connection"] = field(default_factory=set)
    behind: bool = False  # the daemon is

    def flush(self, sender: "Connection") -> None:
        """One write for each client, however many messages a read has brought."""
        while self.unsent:
            receiver = self.unsent.pop()
            receiver.flush()
            if self.behind and receiver.is_owner and sender is not receiver:
                self.hold(sender)

    def hold(self, sender: "Connection") -> None:
        self.held.add(sender)
        sender.transport.pause_reading()

    def release(self) -> None:
        """Go on with what the senders have sent. Each is held again if there is still cause."""
        senders = list(self.held)
        self.held.clear()
        for sender in senders:
            sender.transport.resume_reading()
            sender.data_received(b"")


class Connection(asyncio.Protocol):
    def __init__(self, broker: Broker) -> None:
        self._broker, self._router = broker, broker.router
        self._incoming, self._outgoing = bytearray(), list[bytes]()
        self._session: Session | None = None
        self._will: Message | None = None
        self._is_v5 = self._is_bridge = self._ended = self.is_owner = False
        self._patience: float = _GREETING_SECONDS  # 0 is for ever
        self.heard_at = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(_OWNER_UNREAD_BYTES)
        self._name = "{}:{}".format(*transport.get_extra_info("peername") or "??")
        self._broker.connections.add(self)
        if len(self._broker.connections) > MAX_CLIENTS:
            self.drop(f"{MAX_CLIENTS:,} clients are connected already")

    def data_received(self, data: bytes) -> None:
        self.heard_at, incoming, start = time.monotonic(), self._incoming, 0
        incoming += data
        try:
            if data and not self._session and incoming[0] != 16 * Kind.CONNECT:
                what = "TLS, which this broker lacks" if incoming[0] == 0x16 else "no MQTT"
                raise ProtocolError(f"it speaks {what}; connect to mqtt://, over plain TCP")
            while not self._ended and (body := packets.find_body(incoming, start)):
                head = incoming[start]
                if head // 16 == Kind.PUBLISH and self._broker.on_hold and not self.is_owner:
                    self._broker.hold(self)
                    break
                start = body[1]
                self._handle(head // 16, head % 16, Fields(bytes(incoming[body[0] : start])))
            del incoming[:start]
        except ProtocolError as error:
            self.drop(str(error))
        self._broker.flush(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._end()
        self._broker.flush(self)

    def pause_writing(self) -> None:
        self._broker.behind |= self.is_owner

    def resume_writing(self) -> None:
        if self.is_owner:
            self._broker.behind = False
            self._broker.release()

    def deliver(self, message: Message, number: int, again: bool = False) -> None:
        self._send(message.packet(number, self._is_v5, again))

    def flush(self) -> None:
        data, self._outgoing = b"".join(self._outgoing), []
        if self.transport.get_write_buffer_size() > MAX_UNREAD_BYTES and not self.is_owner:
            self.drop(f"it has left over {MAX_UNREAD_BYTES:,} bytes unread")
        elif not self.transport.is_closing():
            self.transport.write(data)

    def drop(self, reason: str) -> None:
        if not self._ended:
            event = "client dropped" if self._session else "client refused"
            self._broker.report(event, self._name, reason)
            self._end()
            self.transport.abort()

    def check_silence(self) -> None:
        silent = time.monotonic() - self.heard_at
        if self in self._broker.held:
            # It would soon give up and send again on a new connection, and both copies would count.
            is_owner_away = not any(each.is_owner for each in self._broker.connections)
            if is_owner_away and silent > _OWNER_AWAY_SECONDS:
                self.drop("the daemon cannot take its messages; see /readyz")
        elif 0 < self._patience < silent and not self.is_owner:  # a busy daemon is waited for
            self.drop(f"it has been silent for {silent:.0f} s")
        self._broker.flush(self)

    def _send(self, data: bytes) -> None:
        self._outgoing.append(data)
        self._broker.unsent.add(self)

    def _end(self) -> None:
        if self._ended:
            return
        self._ended = True
        self._broker.connections.discard(self)
        self._broker.held.discard(self)
        if self.is_owner:
            self._broker.on_hold = self._broker.waits_for_owner
        self.resume_writing()
        if self._session:
            self._router.leave(self._session)
            if self._will:
                self._router.publish(self._will, self._session)

    def _handle(self, kind: int, flags: int, fields: Fields) -> None:
        if not (session := self._session):
            self._greet(fields)
        elif kind == Kind.PUBLISH:
            self._publish(session, flags, fields)
        elif kind == Kind.PUBACK:
            self._router.settle(session, fields.number())
        elif kind == Kind.PUBREL:
            session.unreleased.discard(number := fields.number())
            self._send(packet(Kind.PUBCOMP, number.to_bytes(2)))
        elif kind == Kind.SUBSCRIBE:
            self._subscribe(session, fields)
        elif kind == Kind.UNSUBSCRIBE:
            self._unsubscribe(session, fields)
        elif kind == Kind.PINGREQ:
            self._send(packet(Kind.PINGRESP))
        elif kind == Kind.DISCONNECT:
            self._will = self._will if fields and fields.number(1) == _LEAVE_WITH_WILL else None
            self.flush()
            self._end()
            self.transport.close()
        else:
            raise ProtocolError(f"it sent a packet of type {kind}, which was not due")

    def _greet(self, fields: Fields) -> None:
        protocol = fields.text()
        top_bit, version = divmod(fields.number(1), 128)
        self._is_bridge = bool(top_bit)  # This is how Mosquitto says so before MQTT 5.
        if (protocol, version) not in _VERSIONS:
            self.transport.write(packet(Kind.CONNACK, b"\0\1"))
            raise ProtocolError(f"it speaks {protocol[:20]!r} {version}; use MQTT 3.1, 3.1.1 or 5")
        self._is_v5, flags, keep_alive = version == 5, fields.number(1), fields.number()
        afresh = bool(flags & 2)
        lasting = _asks_to_last(self._properties(fields)) if self._is_v5 else not afresh
        given = fields.text()
        if lasting and not given and not self._is_v5:  # Only MQTT 5 can be told its id.
            self.transport.write(packet(Kind.CONNACK, b"\0\2"))
            raise ProtocolError("it wants a lasting session, but has no client id to find it by")
        name = given or f"unnamed-{secrets.token_hex(8)}"
        self._name = f"{name[:100]} at {self._name}"
        if flags & 4:
            passed_on = b"".join(x for x in self._properties(fields) if x[0] != packets.WILL_DELAY)
            qos = flags // 8 % 4
            self._will = Message(fields.topic(), fields.data(), qos, bool(flags & 32), passed_on)
        self._session, known = self._router.join(name, self, afresh=afresh, lasting=lasting)
        self._patience, self.is_owner = 1.5 * keep_alive, name == self._broker.owner
        told = b"" if given else _ASSIGNED_ID + len(name).to_bytes(2) + name.encode()
        told += _NO_SUBSCRIPTION_IDS
        self._send(
            packet(Kind.CONNACK, bytes([known, 0]), (bytes([len(told)]) + told) * self._is_v5)
        )
        for number, message in self._session.owed.items():
            self.deliver(message, number, again=number not in self._session.never_sent)
        self._session.never_sent.clear()

    def _publish(self, session: Session, flags: int, fields: Fields) -> None:
        topic, qos = fields.topic(), flags // 2 % 4
        number = fields.number() if qos else 0
        properties = b"".join(self._properties(fields))
        if not (qos == 2 and number in session.unreleased):
            message = Message(topic, fields.rest(), qos, bool(flags & 1), properties)
            self._router.publish(message, session)
        if qos == 2:
            session.unreleased.add(number)
        if qos:
            self._send(packet(Kind.PUBREC if qos == 2 else Kind.PUBACK, number.to_bytes(2)))

    def _subscribe(self, session: Session, fields: Fields) -> None:
        number, _, codes, with_retained = fields.take(2), self._properties(fields), [], []
        while fields:
            wanted, flags = fields.text(), fields.number(1)
            options = Options(min(flags % 4, 1), bool(flags & 4), bool(flags & 8))
            if self._is_bridge:
                options = options._replace(not_own=True, keeps_retain=True)
            if self.is_owner and wanted == HOLD:
                self._broker.on_hold = True
            declines = flags & 32 or (flags & 16 and wanted in session.filters)
            if packets.is_filter(wanted) and self._router.subscribe(session, wanted, options):
                codes.append(options.qos)
                with_retained += [] if declines else [(wanted, options.qos)]
            else:
                codes.append(0x80)
                reason = f"{wanted[:100]!r} is no topic filter, or is one too many"
                self._broker.report("subscription refused", self._name, reason)
        self._send(packet(Kind.SUBACK, number, b"\0" * self._is_v5, bytes(codes)))
        for wanted, qos in with_retained:
            self._router.send_retained(session, wanted, qos)
            self.flush()

    def _unsubscribe(self, session: Session, fields: Fields) -> None:
        number, _, count = fields.take(2), self._properties(fields), 0
        while fields:
            wanted = fields.text()
            self._router.unsubscribe(session, wanted)
            if self.is_owner and wanted == HOLD:
                self._broker.on_hold = False
                self._broker.release()
            count += 1
        self._send(packet(Kind.UNSUBACK, number, bytes(1 + count) * self._is_v5))

    def _properties(self, fields: Fields) -> list[bytes]:
        return packets.split_properties(fields.properties()) if self._is_v5 else []


def _asks_to_last(properties: list[bytes]) -> bool:
    return any(x[0] == packets.SESSION_EXPIRY and int.from_bytes(x[1:]) > 0 for x in properties)
