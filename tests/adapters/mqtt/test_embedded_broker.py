import socket

import pytest

from nextshot.adapters.mqtt.embedded_broker import EmbeddedBroker
from nextshot.algorithms.errors import InputError
from support.peers import Peer


def test_it_carries_a_long_trace_on_loopback_and_frees_its_port():
    trace = {"value": [0.123456789] * 100_000}
    with EmbeddedBroker(port=0) as broker, Peer(broker.address.port) as peer:
        assert broker.address.host == "127.0.0.1"
        peer.publish(trace, "design")
        assert peer.latest("level/design") == trace
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", broker.address.port))


def test_a_port_in_use_gets_advice():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=rf'\[broker\] url = "mqtt://127.0.0.1:{port}"'):
            EmbeddedBroker(port=port).start()
