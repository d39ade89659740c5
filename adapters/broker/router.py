"""Who has subscribed to what, and the messages that are kept: retained, or for an absent client."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from paho.mqtt.matcher import MQTTMatcher

from nextshot.adapters.broker.packets import Message
from nextshot.adapters.mqtt.topics import overlap, unshared

MAX_KEPT_BYTES = 64 * 2**20  # of retained messages, and as much again of unacknowledged ones
MAX_ABSENT = 100
_MAX_SUBSCRIPTIONS = 10_000  # of one client
_LAST_NUMBER = 2**16 - 1

Report = Callable[[str, str, str], None]  # an event, the client's name, the reason


class Peer(Protocol):
    def deliver(self, message: Message, number: int, again: bool = False) -> None: ...
    def drop(self, reason: str) -> None: ...


class Options(NamedTuple):
    qos: int
    not_own: bool = False
    keeps_retain: bool = False


@dataclass(eq=False)
class Session:
    """If it is `lasting`, it outlives its connection, with the QoS 1 messages still owed to it."""

    name: str
    lasting: bool = False
    peer: Peer | None = None
    filters: set[str] = field(default_factory=set)
    owed: dict[int, Message] = field(default_factory=dict)
    never_sent: set[int] = field(default_factory=set)  # those owed that came while it was away
    unreleased: set[int] = field(default_factory=set)  # what it sent at QoS 2
    last_number: int = 0


class Router:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._sessions: dict[str, Session] = {}
        self._subscribers: dict[str, dict[str, dict[Session, Options]]] = {}  # see `subscribe`
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._retained: dict[str, Message] = {}
        self._retained_bytes = self._owed_bytes = 0

    def join(self, name: str, peer: Peer, *, afresh: bool, lasting: bool) -> tuple[Session, bool]:
        """The client's session, and whether it was there before."""
        if (old := self._sessions.get(name)) and old.peer:
            old.peer.drop("another client has connected with the same id")
        if afresh and name in self._sessions:
            self._forget(self._sessions[name])
        known = name in self._sessions
        session = self._sessions[name] = self._sessions.pop(name, Session(name))
        session.peer, session.lasting = peer, lasting
        return session, known

    def leave(self, session: Session) -> None:
        session.peer = None
        if not session.lasting:
            self._forget(session)
        absent = [each for each in self._sessions.values() if each.peer is None]
        for each in absent[:-MAX_ABSENT]:
            self._report("session forgotten", each.name, f"over {MAX_ABSENT} clients are away")
            self._forget(each)

    def subscribe(self, session: Session, wanted: str, options: Options) -> bool:
        """Subscribers are kept by the topics that they match, and then by the filter as given."""
        if len(session.filters) >= _MAX_SUBSCRIPTIONS:
            return False
        session.filters.add(wanted)
        groups = self._matcher[unshared(wanted)] = self._subscribers.setdefault(
            unshared(wanted), {}
        )
        groups.setdefault(wanted, {})[session] = options
        return True

    def unsubscribe(self, session: Session, wanted: str) -> None:
        if wanted in session.filters:
            session.filters.remove(wanted)
            groups = self._subscribers[plain := unshared(wanted)]
            del groups[wanted][session]
            if not groups[wanted]:
                del groups[wanted]
            if not groups:
                del self._subscribers[plain], self._matcher[plain]

    def send_retained(self, session: Session, wanted: str, qos: int) -> None:
        is_plain = "+" not in wanted and "#" not in wanted
        for topic in self._retained.keys() & {wanted} if is_plain else list(self._retained):
            if overlap(wanted, topic) and (topic[0] != "$" or wanted[0] == "$"):
                self._send(session, self._retained[topic], qos)

    def publish(self, message: Message, sender: Session) -> None:
        if message.retain:
            self._retain(message, sender)
        found: dict[Session, Options] = {}
        for groups in self._matcher.iter_match(message.topic):
            for wanted, members in groups.items():
                is_shared = wanted != unshared(wanted)
                for session, options in _in_turn(members) if is_shared else members.items():
                    if not (options.not_own and session is sender):
                        found[session] = max(options, found.get(session, options))
        live = message._replace(retain=False) if message.retain else message
        for session, options in found.items():
            self._send(session, message if options.keeps_retain else live, options.qos)

    def settle(self, session: Session, number: int) -> None:
        if message := session.owed.pop(number, None):
            self._owed_bytes -= message.size

    def _send(self, session: Session, message: Message, qos: int) -> None:
        number = 0
        if qos and message.qos:
            number = session.last_number = session.last_number % _LAST_NUMBER + 1
        if number and session.lasting:
            if number in session.owed or self._owed_bytes + message.size > MAX_KEPT_BYTES:
                self._report("message not kept", session.name, "too many are waiting for it")
                number = 0
            else:
                session.owed[number] = message
                self._owed_bytes += message.size
        if session.peer:
            session.peer.deliver(message, number)
        elif number:
            session.never_sent.add(number)

    def _retain(self, message: Message, sender: Session) -> None:
        if old := self._retained.pop(message.topic, None):
            self._retained_bytes -= old.size
        if self._retained_bytes + message.size > MAX_KEPT_BYTES:
            reason = f"retained messages may take up {MAX_KEPT_BYTES:,} bytes in all"
            self._report("message not kept", sender.name, reason)
        elif message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.size

    def _forget(self, session: Session) -> None:
        for wanted in list(session.filters):
            self.unsubscribe(session, wanted)
        self._owed_bytes -= sum(each.size for each in session.owed.values())
        del self._sessions[session.name]


def _in_turn(members: dict[Session, Options]) -> list[tuple[Session, Options]]:
    """Of those who share a subscription, one gets each message."""
    session = next((each for each in members if each.peer), next(iter(members)))
    members[session] = members.pop(session)
    return [(session, members[session])]
