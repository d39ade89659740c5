"""MQTT's packets, as bytes."""

from enum import IntEnum
from typing import NamedTuple

# Above the daemon's own limit, so that an oversized payload gets a reason and not a hang-up.
MAX_PACKET_BYTES = 64 * 2**20
_MAX_LEVELS = 200

# MQTT 5's properties, by their numbers, and the size of each that is not text or data.
SESSION_EXPIRY = 0x11
WILL_DELAY = 0x18
_TOPIC_ALIAS = 0x23
_SUBSCRIPTION_ID = 0x0B
_USER_PROPERTY = 0x26  # This one is two texts.
_PROPERTY_BYTES = {
    **dict.fromkeys((0x01, 0x17, 0x19), 1),
    **dict.fromkeys((0x21, 0x22), 2),
    **dict.fromkeys((0x02, SESSION_EXPIRY, WILL_DELAY, 0x27), 4),
}


class Kind(IntEnum):
    CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = range(1, 8)
    SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)


class ProtocolError(Exception):
    """Why a client is dropped."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""  # MQTT 5's, passed on as they came

    @property
    def size(self) -> int:
        """In memory, roughly."""
        return 300 + len(self.topic) + len(self.payload) + len(self.properties)

    def packet(self, number: int, with_properties: bool, again: bool = False) -> bytes:
        """`number` names it for an acknowledgement, and is 0 at QoS 0."""
        topic = self.topic.encode()
        parts = [len(topic).to_bytes(2), topic, number.to_bytes(2) if number else b""]
        if with_properties:
            parts += [_length(len(self.properties)), self.properties]
        flags = 8 * again + 2 * bool(number) + self.retain
        return packet(Kind.PUBLISH, *parts, self.payload, flags=flags)


def packet(kind: Kind, *parts: bytes, flags: int = 0) -> bytes:
    return b"".join([bytes([16 * kind + flags]), _length(sum(map(len, parts))), *parts])


def find_body(data: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends, if all of it has come."""
    size = 0
    for index, byte in enumerate(data[start + 1 : start + 5]):
        size += byte % 128 << 7 * index
        if size > MAX_PACKET_BYTES or (index == 3 and byte > 127):
            raise ProtocolError(f"it sent a packet of over {MAX_PACKET_BYTES:,} bytes")
        if byte < 128:
            first = start + index + 2
            return (first, first + size) if first + size <= len(data) else None
    return None


class Fields:
    """A packet's body, read from the front."""

    def __init__(self, body: bytes) -> None:
        self._body, self._at = body, 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, size: int) -> bytes:
        self._at += size
        if self._at > len(self._body):
            raise ProtocolError("it sent a packet that is cut short")
        return self._body[self._at - size : self._at]

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def data(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            return self.data().decode()
        except UnicodeError:
            raise ProtocolError("it sent a name or a topic that is not UTF-8") from None

    def topic(self) -> str:
        text = self.text()
        if not text or "+" in text or "#" in text or "\0" in text:
            raise ProtocolError(f"it published on {text[:100]!r}, which is not a plain topic")
        return text

    def properties(self) -> bytes:
        size = 0
        for shift in range(0, 28, 7):
            size += (byte := self.number(1)) % 128 << shift
            if byte < 128:
                break
        return self.take(size)

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._at)


def split_properties(properties: bytes) -> list[bytes]:
    """Each of a client's properties: a byte with its number, and then its value."""
    fields = Fields(properties)
    found = []
    while fields:
        key = fields.number(1)
        if key in (_TOPIC_ALIAS, _SUBSCRIPTION_ID):
            raise ProtocolError("it used a topic alias or a subscription id, which are not offered")
        if key in _PROPERTY_BYTES:
            value = fields.take(_PROPERTY_BYTES[key])
        else:
            texts = [fields.data() for _ in range(2 if key == _USER_PROPERTY else 1)]
            value = b"".join(len(text).to_bytes(2) + text for text in texts)
        found.append(bytes([key]) + value)
    return found


def is_filter(text: str) -> bool:
    """Whether it can be subscribed to: + stands for one whole level, and # for the last."""
    levels = text.split("/")
    plain = [each for each in (levels[:-1] if levels[-1] == "#" else levels) if each != "+"]
    marked = any(mark in each for each in plain for mark in "+#\0")
    return bool(text) and not marked and len(levels) <= _MAX_LEVELS


def _length(size: int) -> bytes:
    return bytes([size]) if size < 128 else bytes([128 + size % 128]) + _length(size // 128)
