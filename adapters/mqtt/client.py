"""The daemon's MQTT client: aiomqtt, with shorter paths in and out.

This is the one file that reaches inside aiomqtt 2 and paho 2, for three reasons. Stock aiomqtt
makes a task for each message. Stock paho makes three system calls for each, and after every one
waits for a busy model to hand back the interpreter lock, while the backlog piles up in the broker,
which drops it. And neither notices a broker that hangs up in place of answering.
"""

import asyncio
import contextlib
import io
import socket
import threading
from collections.abc import Callable
from typing import Any, Self

import aiomqtt
from paho.mqtt.client import MQTTMessage

from nextshot.adapters.mqtt.connection import BrokerAddress

Receiver = Callable[[str, bytes, bool], None]  # topic, payload, retained

_KEEPALIVE_SECONDS = 20
_READ_BYTES = 2**16
_CONGESTED_MESSAGES = 10_000


class _ReadAhead:
    """A socket that takes in many small packets with one system call."""

    def __init__(self, sock: Any) -> None:
        self._sock = sock
        self._buffer = io.BytesIO()
        self._size = 0
        self.send, self.fileno, self.close = sock.send, sock.fileno, sock.close

    def recv(self, size: int) -> bytes:
        if data := self._buffer.read(size):
            return data
        if self._size > _READ_BYTES // 16:
            self._buffer, self._size = io.BytesIO(), 0
            raise BlockingIOError  # in a flood, give the rest of the event loop a turn
        data = self._sock.recv(_READ_BYTES)
        self._buffer, self._size = io.BytesIO(data), len(data)
        return self._buffer.read(size)

    def pending(self) -> int:
        return self._size - self._buffer.tell()


class Client(aiomqtt.Client):
    """One connection. It calls `receive` for each message, on the event loop.

    With a `session` name, the broker keeps QoS 1 messages for it while it is away. A plain
    `name` keeps nothing.
    """

    def __init__(
        self,
        address: BrokerAddress,
        receive: Receiver,
        *,
        session: str | None = None,
        name: str | None = None,
        will: aiomqtt.Will | None = None,
    ) -> None:
        super().__init__(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls_context(),
            identifier=session or name,
            clean_session=session is None,
            will=will,
            keepalive=_KEEPALIVE_SECONDS,
        )
        self._receive = receive
        self._loop_thread = threading.get_ident()
        self._unsent = 0
        self._sending = self._receiving = self._blocked = False
        self._client.disable_logger()
        # Nothing waits for these, and paho is slow to make their arguments.
        self._client.on_publish = self._client.on_unsubscribe = None

    def send(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Publish at QoS 0, in order, without waiting."""
        self._unsent = self._unsent + 1 if self._blocked else 0
        self._sending = not self._receiving  # paho cannot write from inside its own callback
        self._client.publish(topic, payload, retain=retain)
        if self._sending:
            self._sending = False
            self._write()

    def leave(self, topic: str) -> None:
        """Unsubscribe, without waiting."""
        self._client.unsubscribe(topic)

    @property
    def congested(self) -> bool:
        return self._unsent > _CONGESTED_MESSAGES and self._blocked

    async def stay(self, seconds: float) -> None:
        """Wait that long, or raise MqttError as soon as the connection is lost."""
        await asyncio.wait([self._disconnected], timeout=seconds)
        if self._disconnected.done():
            raise aiomqtt.MqttError("the connection was lost") from self._disconnected.exception()

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError:
            self._client._sock_close()
            raise

    async def __aexit__(self, *failure: Any) -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            await super().__aexit__(*failure)
        self._client._sock_close()

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._receiving = True
        try:
            self._receive(message.topic, bytes(message.payload), bool(message.retain))
        finally:
            self._receiving = False

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client._sock = _ReadAhead(sock)
        super()._on_socket_open(client, userdata, client._sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if threading.get_ident() != self._loop_thread:
            self._loop.call_soon_threadsafe(self._write)
        elif not self._sending:
            self._loop.call_soon(self._write)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._blocked:
            self._blocked = False
            self._loop.remove_writer(sock.fileno())

    def _write(self) -> None:
        self._client.loop_write()
        if self._client.want_write() and (sock := self._client.socket()) and not self._blocked:
            self._blocked = True
            self._loop.add_writer(sock.fileno(), self._client.loop_write)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it hung up without an answer"))
        super()._on_disconnect(*arguments, **keywords)


def explain(error: aiomqtt.MqttError, address: BrokerAddress) -> str:
    """Why a connection failed, and what to check."""
    text = str(error)
    if any(words in text.lower() for words in ("not authorized", "bad user name")):
        who = f"the user {address.username!r}" if address.username else "a login with no username"
        return (
            f"the broker at {address.url} refused {who} (not authorized); check [broker] username, "
            "and the password in NEXTSHOT_BROKER_PASSWORD or password_file"
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        advice = "check [broker] ca_file, and that the URL has the name on the broker's certificate"
    elif any(words in text for words in ("hung up", "SSL", "EOF", "reset by peer")):
        advice = (
            "check that this port has TLS, and whether it wants a client certificate (cert_file)"
            if address.tls
            else "if this port has TLS, start the URL with mqtts://"
        )
    else:
        advice = "check that it is running, and [broker] url"
    return f"no connection to the broker at {address.url}: {text}; {advice}"
