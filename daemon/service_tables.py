"""The tables of a config that say where the daemon connects and stores.

Each of their keys can also be set in the environment, as NEXTSHOT_<TABLE>_<KEY>.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.algorithms.validation import Table, quote


def _split_listen(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535 or not host.isprintable():
        raise ValueError(f'write host:port, such as "127.0.0.1:9464", not {quote(text)}')
    return host.strip("[]") or "127.0.0.1", int(port)


def _listenable(text: str) -> str:
    _split_listen(text)[0].encode("idna")
    return text


def _nameable(path: Path) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a null character")
    return path


_File = Annotated[Path, AfterValidator(_nameable)]


class BrokerConfig(Table):
    """A broker that is already there."""

    url: str
    username: str | None = None
    password_file: _File | None = None
    ca_file: _File | None = None
    cert_file: _File | None = None
    key_file: _File | None = None

    @model_validator(mode="after")
    def _valid_address(self) -> Self:
        BrokerAddress.from_url(**self.model_dump(exclude={"password_file"}))
        return self


class ListenConfig(Table):
    """A port to open. Port 0 takes a free one."""

    listen: Annotated[str, AfterValidator(_listenable)]

    @property
    def host_and_port(self) -> tuple[str, int]:
        return _split_listen(self.listen)


class HttpConfig(ListenConfig):
    listen: Annotated[str, AfterValidator(_listenable)] = "127.0.0.1:9464"


class EmbeddedConfig(ListenConfig):
    listen: Annotated[str, AfterValidator(_listenable)] = "127.0.0.1:1883"


class StorageConfig(Table):
    """Where the journals are, and for how long they keep a measurement."""

    dir: _File = Path("state")
    keep_days: Annotated[float, Field(gt=0, le=1e5)] | None = None


class WorkersConfig(Table):
    """The processes that do the inference."""

    count: Annotated[int, Field(ge=1, le=1000)] | None = None
    memory_mb: Annotated[float, Field(ge=200)] = 4096
    timeout: Annotated[float, Field(ge=1, le=1e6)] = 120

    @property
    def processes(self) -> int:
        """As many as this process may use of the cores, unless `count` says otherwise."""
        from joblib import cpu_count

        return self.count or int(cpu_count())


SERVICE_TABLES: dict[str, type[Table]] = {
    "broker": BrokerConfig,
    "embedded": EmbeddedConfig,
    "http": HttpConfig,
    "storage": StorageConfig,
    "workers": WorkersConfig,
}


def complete(
    document: dict[str, Any], folder: Path, environment: Mapping[str, str]
) -> list[tuple[str, str]]:
    """Put in the environment's keys, and anchor paths. Returns the tables and variables used."""
    overridden = []
    document.setdefault("storage", {})
    for name, shape in SERVICE_TABLES.items():
        table = document.get(name, {})
        if not isinstance(table, dict):
            continue
        for key, field in shape.model_fields.items():
            variable, base = f"NEXTSHOT_{name}_{key}".upper(), folder
            if environment.get(variable):
                table[key], base = environment[variable], Path.cwd()
                document[name] = table
                overridden.append((name, variable))
            value = table.get(key, field.default)
            if (key == "dir" or key.endswith("_file")) and isinstance(value, str | Path):
                table[key] = base / _expand_home(Path(value))
    return overridden


def _expand_home(path: Path) -> Path:
    return path.expanduser() if path.parts[:1] == ("~",) else path
