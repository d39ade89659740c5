"""Ports for servers that take a while to start.

A port that the system chose may be given to someone else before the server binds it. So these lie
below the range that systems choose from, and each test process draws from a block of its own.
"""

import contextlib
import functools
import itertools
import socket

_FIRST, _END, _BLOCK = 20_000, 32_000, 400


def free_port():
    _, ports = _own_block()
    for port in itertools.islice(ports, _BLOCK):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("every port of this process's block is in use")


@functools.cache
def _own_block():
    """The claim is a UDP socket on the block's first number, which ends with the process."""
    claim = socket.socket(type=socket.SOCK_DGRAM)
    for first in range(_FIRST, _END, _BLOCK):
        with contextlib.suppress(OSError):
            claim.bind(("127.0.0.1", first))
            return claim, itertools.cycle(range(first, first + _BLOCK))
    raise OSError("every block of ports is claimed")
