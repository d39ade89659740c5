"""Where a broker is and how to log in to it. Instrument scripts import this, so it stays light."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from nextshot.algorithms.errors import ConfigError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class BrokerAddress:
    """An MQTT broker. Neither `repr` nor `url` shows the password."""

    host: str = "127.0.0.1"
    port: int = 1883
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @classmethod
    def from_url(
        cls,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | Path | None = None,
        cert_file: str | Path | None = None,
        key_file: str | Path | None = None,
    ) -> Self:
        """From `mqtt://host:port`, `mqtts://host:port` or a bare `host:port`."""
        # No message repeats the URL, in case it holds a password.
        expected = "the broker's URL should look like mqtt://host:1883 or mqtts://host:8883"
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            raise ConfigError(expected) from None
        if parts.password is not None:
            raise ConfigError(
                "a password in the broker's URL would end up in logs; give it separately"
            )
        extras = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in _DEFAULT_PORTS or not host or port == 0 or extras:
            raise ConfigError(expected)
        username = username or unquote(parts.username or "") or None
        if password and not username:
            raise ConfigError("a password needs a username")
        if parts.scheme != "mqtts" and (ca_file or cert_file or key_file):
            raise ConfigError("certificates are for TLS; start the broker's URL with mqtts://")
        if key_file and not cert_file:
            raise ConfigError("key_file needs cert_file")
        files = (Path(file) if file else None for file in (ca_file, cert_file, key_file))
        port = port or _DEFAULT_PORTS[parts.scheme]
        return cls(host, port, parts.scheme == "mqtts", username, password or None, *files)

    @property
    def url(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{join_host_port(self.host, self.port)}"

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that verifies the broker's certificate and name, or None without TLS."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise ConfigError(
                f"ca_file: cannot load {self.ca_file} as PEM certificates ({error.strerror})"
            ) from None
        # Python 3.13 would refuse a lab's own authority, if it is made as Mosquitto's manual says.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if self.cert_file:
                # Without a password, OpenSSL would wait at a prompt that nobody sees.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise ConfigError(
                f"cert_file: cannot load {self.cert_file} with the key in "
                f"{self.key_file or self.cert_file} ({error.strerror}); "
                "both must be PEM, and the key unencrypted"
            ) from None
        return context
