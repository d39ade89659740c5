"""Messages between the daemon and a worker, on a socket pair that only those two hold."""

import asyncio
import pickle
import selectors
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

Call = tuple[int, str, tuple[Any, ...]]  # a stream's slot, a method's name, its arguments

_LENGTH_BYTES = 8


def _encode(calls: list[Call]) -> bytes:
    body = pickle.dumps(calls, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(_LENGTH_BYTES) + body


def _decode(buffer: bytearray) -> Iterator[Call]:
    while (end := _LENGTH_BYTES + int.from_bytes(buffer[:_LENGTH_BYTES])) <= len(buffer):
        calls = pickle.loads(buffer[_LENGTH_BYTES:end])
        del buffer[:end]
        yield from calls


class DaemonEnd(asyncio.Protocol):
    """For the event loop. It never waits for the worker."""

    def __init__(self, receive: Callable[[Call], None]) -> None:
        self._receive, self._buffer = receive, bytearray()
        self._transport: asyncio.Transport | None = None
        self._early: list[Call] = []
        self.closed = False

    def send(self, call: Call) -> None:
        if self._transport is None:
            self._early.append(call)
        elif not self._transport.is_closing():
            self._transport.write(_encode([call]))

    def close(self) -> None:
        self.closed = True
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.write(_encode(self._early))
        self._early = []

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        for call in _decode(self._buffer):
            self._receive(call)

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = True


class WorkerEnd:
    """Any thread may send, and one receives."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._buffer, self._lock = sock, bytearray(), threading.Lock()
        sock.setblocking(True)
        # With hundreds of journals open, the socket's number is beyond what select() can take.
        self._selector = selectors.DefaultSelector()
        self._selector.register(sock, selectors.EVENT_READ)

    def send(self, calls: list[Call]) -> None:
        data = _encode(calls)
        with self._lock:
            self._socket.sendall(data)

    def receive(self, seconds: float) -> Iterator[Call]:
        """What comes within that time. Raises ConnectionError once the daemon has gone."""
        if self._selector.select(seconds):
            if not (data := self._socket.recv(2**16)):
                raise ConnectionError
            self._buffer += data
        return _decode(self._buffer)
