"""Whether a server may listen on a port, with the same answer on every system."""

import socket

_CONNECT_SECONDS = 0.25  # Windows takes seconds to say that nobody listens.
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class PortError(Exception):
    """Why a port cannot be listened on."""


def local_host(host: str) -> str:
    """How this machine reaches a server that listens on `host`."""
    return _LOOPBACK.get(host, host)


def free_address(host: str, port: int) -> tuple[str, int]:
    """The numeric address to listen on, where port 0 takes a free one. Raises PortError."""
    try:
        choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family = min(choice[0] for choice in choices)  # IPv4, if the name has both.
        with socket.create_server((host, port), family=family) as trial:
            address: tuple[str, int] = trial.getsockname()[:2]
    except OSError as error:
        # These are the system's own words: os.strerror does not know Windows's socket errors.
        raise PortError(str(error.strerror).partition(" (while attempting")[0]) from None
    # macOS and Windows let one server have 127.0.0.1 while another has all addresses, and then
    # split the clients between the two. Only a connection shows that the other is there.
    if port and _is_answered(local_host(address[0]), port):
        raise PortError("another program listens there")
    return address


def _is_answered(host: str, port: int) -> bool:
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except OSError:
        return False
    return True
