"""A broker for those who have none: iotcore's rumqttd, in a child process that ends with ours."""

import os
import socket
import subprocess
import sys
import time
from typing import Self

from nextshot.adapters.mqtt.connection import BrokerAddress, join_host_port
from nextshot.algorithms.errors import InputError

# Above the daemon's own limit, so that an oversized payload gets a reason and not a hang-up.
_MAX_PACKET_BYTES = 64 * 2**20
_START_SECONDS = 60

# iotcore's own child dies of the Ctrl-C meant for the daemon, which still has goodbyes to send.
_CHILD = """
import logging, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
logging.disable()
from iotcore import IotCoreBroker
host, port, limit = sys.argv[1:]
broker = IotCoreBroker(listen=host, port=int(port), max_payload_size=int(limit))
broker.start()
sys.stdin.buffer.read()
os._exit(0)
"""


def local_address(host: str, port: int) -> BrokerAddress:
    """How this machine reaches a broker that listens on `host`."""
    return BrokerAddress({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)


class EmbeddedBroker:
    """A context manager. Port 0 takes a free port; `address` has the one in use."""

    def __init__(self, host: str = "127.0.0.1", port: int = 1883) -> None:
        self._host, self._port = host, port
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
        host = f"[{self._host}]" if ":" in self._host else self._host
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD, host, str(self._port), str(_MAX_PACKET_BYTES)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + _START_SECONDS
        while self.pid is not None and time.monotonic() < deadline:
            try:
                socket.create_connection((self.address.host, self._port), timeout=1).close()
            except OSError:
                time.sleep(0.01)
            else:
                return
        self.stop()
        raise InputError("the embedded broker did not start; name another under [broker] url")

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _find_port(self) -> None:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        try:
            with socket.create_server((self._host, self._port), family=family) as probe:
                self._host, self._port = probe.getsockname()[:2]
        except OSError as error:
            where = join_host_port(self._host, self._port)
            raise InputError(
                f"the embedded broker cannot listen on {where} ({os.strerror(error.errno or 0)}); "
                f'if a broker is there already, add [broker] url = "{self.address.url}" '
                "to the config, or else change [embedded] listen"
            ) from None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
