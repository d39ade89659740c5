"""Logins, TLS and what the client says when they fail."""

import socket

import pytest

from nextshot.adapters.instrument import ConfigError, Instrument, MeasurementError
from support.brokers import Mosquitto
from support.certificates import broker_tls_options, issue_certificates
from support.instruments import complains
from support.services import serving
from support.waiting import PATIENCE

LEVEL = """
[streams.q]
noise = "gaussian"
sigma = 1.0
models.m = { formula = "a", parameters.a.normal = [0, 10] }
"""
# What docs/instrument.md says that an instrument needs.
ACL = """
user daemon
topic readwrite nextshot/#
user rig
topic write nextshot/q/measurement
topic read nextshot/q/#
topic read nextshot/status/#
"""
USERS = {"daemon": "first-secret", "rig": "second-secret"}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return issue_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def tls_url(tmp_path, certificates):
    extra = broker_tls_options(certificates)
    with Mosquitto(tmp_path, users=USERS, acl=ACL, extra=extra) as broker:
        yield f"mqtts://127.0.0.1:{broker.port}"


def test_a_loop_runs_with_tls_a_password_and_an_acl(tmp_path, tls_url, certificates, monkeypatch):
    names = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
    files = {key: certificates / name for key, name in names.items()}
    keys = "\n".join(f"{key} = '{path}'" for key, path in files.items())
    login = {"NEXTSHOT_BROKER_USERNAME": "daemon", "NEXTSHOT_BROKER_PASSWORD": USERS["daemon"]}
    monkeypatch.setenv("NEXTSHOT_BROKER_PASSWORD", USERS["rig"])
    with (
        serving(tmp_path, LEVEL, tls_url, broker_keys=keys, env=login),
        Instrument("q", tls_url, username="rig", timeout=PATIENCE, **files) as stream,
    ):
        stream.tell({}, 1.0)
        assert stream.estimate().count == 1


def test_a_wrong_password_is_refused_without_a_wait_and_never_shown(tmp_path):
    with Mosquitto(tmp_path, users=USERS) as broker:
        stream = Instrument("q", broker.url, username="rig", password="hunter2", timeout=PATIENCE)
        with pytest.raises(ConfigError, match="refused the user 'rig'") as caught, stream:
            pass
    assert "hunter2" not in str(caught.value)


def test_a_broker_with_an_unknown_certificate_is_refused(tls_url, certificates):
    stream = Instrument("q", tls_url, ca_file=certificates / "stranger.pem", timeout=PATIENCE)
    with pytest.raises(ConfigError, match=r"not trusted.*ca_file"), stream:
        pass


def test_a_missing_client_certificate_or_scheme_is_suggested(tls_url, certificates):
    assert complains("cert_file", "q", tls_url, ca_file=certificates / "ca.pem")
    assert complains("mqtts://", "q", tls_url.replace("mqtts", "mqtt"))


def test_a_broker_that_is_not_there_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{unused.getsockname()[1]}"
        assert complains(f"{url} cannot be reached", "q", url)


@pytest.mark.parametrize(
    ("stream", "options", "message"),
    [
        ("mqtt://broker", {}, "stream"),
        ("q", {"timeout": 0}, "timeout"),
        ("q", {"password": "x"}, "username"),
        ("q", {"ca_file": "ca.pem"}, "mqtts"),
    ],
)
def test_a_mistaken_argument_is_refused_before_connecting(tmp_path, stream, options, message):
    with Mosquitto(tmp_path) as broker, pytest.raises(ConfigError, match=message):
        Instrument(stream, broker.url, **options)


def test_a_trace_too_large_for_the_broker_is_named_and_does_not_block_the_next(tmp_path):
    with (
        Mosquitto(tmp_path, extra="max_packet_size 200000") as broker,
        serving(tmp_path, LEVEL, broker.url),
        Instrument("q", broker.url, timeout=PATIENCE) as instrument,
    ):
        with pytest.raises(MeasurementError, match=r"these 240,\d+ bytes.*max_packet_size"):
            instrument.tell({}, [0.123456789] * 20_000)
        instrument.tell({}, 1.0)
        assert instrument.estimate().count == 1
