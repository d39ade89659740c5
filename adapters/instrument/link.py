"""An instrument's connection to the broker. It has its own thread, and always comes back.

The thread keeps the connection alive through a measurement of any length, also one that blocks
an event loop, and paho needs no particular kind of loop on Windows.

Nagle's algorithm in a broker holds a packet until the one before is acknowledged, and a receiver
delays that acknowledgement by 40 ms or more. At QoS 0 a round trip is one packet each way, which
carries it. QoS 1 would add nothing, since a measurement is resent until the daemon has it.
"""

import contextlib
import secrets
import socket
import ssl
import sys
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from nextshot.adapters.mqtt.connection import BrokerAddress

_KEEPALIVE_SECONDS = 20
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)  # Linux only


class Link:
    """The callbacks come on the link's thread; `on_change` after a connection is made or lost."""

    def __init__(
        self,
        address: BrokerAddress,
        topics: list[str],
        on_message: Callable[[str, bytes, bool], None],
        on_change: Callable[[], None],
    ) -> None:
        self._address, self._topics = address, topics
        self._deliver, self._changed = on_message, on_change
        self.connected = False
        self.trouble = f"the broker at {address.url} has not answered"
        self.refused = False  # whether `trouble` is of a kind that waiting does not mend
        self._explained = False
        client = self._client = Client(CallbackAPIVersion.VERSION2, f"shot{secrets.token_hex(8)}")
        if address.tls:
            client.tls_set_context(address.tls_context())
        if address.username:
            client.username_pw_set(address.username, address.password)
        client.reconnect_delay_set(1, 2)
        client.on_socket_open, client.on_connect_fail = self._on_open, self._on_unreachable
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message = self._on_message

    def start(self) -> None:
        self._client.connect_async(self._address.host, self._address.port, _KEEPALIVE_SECONDS)
        self._client.loop_start()

    def stop(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic: str, payload: str) -> None:
        self._client.publish(topic, payload)

    def subscribe(self, topic: str) -> None:
        self._topics = [*self._topics, topic]
        self._client.subscribe(topic)

    def unsubscribe(self, topic: str) -> None:
        self._topics = [each for each in self._topics if each != topic]
        self._client.unsubscribe(topic)

    def _on_open(self, _client: Client, _data: object, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._explained = False

    def _on_connect(self, client: Client, _data: object, _flags: object, *result: Any) -> None:
        reason: ReasonCode = result[0]
        if reason.is_failure:
            user = self._address.username
            who = f"the user {user!r}" if user else "a login with no username"
            is_login = reason in ("Not authorized", "Bad user name or password")
            advice = "; check the username and password" if is_login else ""
            self._fail(f"refused {who} ({reason}){advice}", refused=is_login)
            return
        client.subscribe([(topic, 0) for topic in self._topics])
        self.connected, self.refused = True, False
        self._changed()

    def _on_unreachable(self, *_: object) -> None:
        error = sys.exception()  # paho calls this while it handles the error
        if isinstance(error, ssl.SSLCertVerificationError):
            advice = "check ca_file, and that the URL has the name on the certificate"
            self._fail(f"is not trusted ({error.verify_message}); {advice}", refused=True)
        elif isinstance(error, ssl.SSLError | ConnectionResetError):
            self._fail(f"hung up ({error}); {self._tls_advice()}")
        else:
            self._fail(f"cannot be reached ({error}); check the URL, and that it is running")

    def _on_disconnect(self, *_: object) -> None:
        if self.connected:
            self._fail("dropped the connection")
        elif not self._explained:
            self._fail(f"hung up without an answer; {self._tls_advice()}")

    def _on_message(self, client: Client, _data: object, message: MQTTMessage) -> None:
        if _QUICKACK is not None:
            # A heartbeat gets no reply to carry its acknowledgement, and would hold up a design.
            sock: Any = client.socket()
            with contextlib.suppress(OSError, AttributeError):
                sock.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        self._deliver(message.topic, bytes(message.payload), bool(message.retain))

    def _tls_advice(self) -> str:
        if self._address.tls:
            return "check that the port has TLS, and whether it wants a certificate (cert_file)"
        return "if the port has TLS, start the URL with mqtts://"

    def _fail(self, what: str, refused: bool = False) -> None:
        self.trouble = f"the broker at {self._address.url} {what}"
        self.connected, self.refused, self._explained = False, refused, True
        self._changed()
