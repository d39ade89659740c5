"""A broker for those who have none, in a child process that ends with ours."""

import json
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Self

from nextshot.adapters.broker.packets import Kind, packet
from nextshot.adapters.mqtt.connection import BrokerAddress, join_host_port
from nextshot.adapters.mqtt.ports import PortError, free_address, local_host
from nextshot.algorithms.errors import InputError

ANSWER_SECONDS = 5.0
_START_SECONDS = 60
_HELLO_AND_GOODBYE = packet(Kind.CONNECT, b"\0\4MQTT\4\2\0\0\0\0") + packet(Kind.DISCONNECT)


def local_address(host: str, port: int) -> BrokerAddress:
    """How this machine reaches a broker that listens on `host`."""
    return BrokerAddress(local_host(host), port)


class EmbeddedBroker:
    """A context manager. Port 0 takes a free port; `address` has the one in use.

    `report` is called on a thread with an `event`, a `client` and a `reason`, as when a client is
    refused. Publishers are slowed to the pace of the client whose id is `owner`. With
    `waits_for_owner`, no message is taken until that client has unsubscribed from `topics.HOLD`.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 1883,
        report: Callable[..., None] | None = None,
        *,
        waits_for_owner: bool = False,
    ) -> None:
        self._host, self._port, self._report = host, port, report
        self._flags = ["--wait-for-owner"] if waits_for_owner else []
        self.owner = f"nextshot{secrets.token_hex(7)}"
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def address(self) -> BrokerAddress:
        return local_address(self._host, self._port)

    @property
    def pid(self) -> int | None:
        """The child's process id while it runs."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def start(self) -> None:
        """Block until the broker takes connections. Does nothing if it is running."""
        if self.pid is not None:
            return
        self.stop()
        self._find_port()
        program = [sys.executable, "-P", "-m", "nextshot.adapters.broker.server"]
        self._process = subprocess.Popen(
            [*program, self._host, str(self._port), self.owner, *self._flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        threading.Thread(target=self._pass_on, args=[self._process.stdout], daemon=True).start()
        deadline = time.monotonic() + _START_SECONDS
        while self.pid is not None and time.monotonic() < deadline:
            if self.answers():
                return
            time.sleep(0.01)
        self.stop()
        raise InputError("the embedded broker did not start; name another under [broker] url")

    def answers(self) -> bool:
        """Whether it greets a new client in time."""
        try:
            with socket.create_connection((self.address.host, self._port), ANSWER_SECONDS) as probe:
                probe.sendall(_HELLO_AND_GOODBYE)
                probe.recv(4)  # a hang-up will do: it may have all the clients that it takes
        except ConnectionResetError:
            return self.pid is not None
        except OSError:
            return False
        return True

    def stop(self) -> None:
        if (process := self._process) is not None:
            self._process = None
            process.kill()
            if process.stdin:
                process.stdin.close()
            process.wait()

    def _pass_on(self, lines: IO[bytes]) -> None:
        with lines:
            for line in lines:
                if self._report and line.endswith(b"\n"):
                    self._report(**json.loads(line))

    def _find_port(self) -> None:
        try:
            self._host, self._port = free_address(self._host, self._port)
        except PortError as error:
            where = join_host_port(self._host, self._port)
            raise InputError(
                f"the embedded broker cannot listen on {where} ({error}); "
                f'if a broker is there already, add [broker] url = "{self.address.url}" '
                "to the config, or else change [embedded] listen"
            ) from None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
