"""A config file's service tables and the names of its streams, which suffice to reach its daemon.

So a mistake in a stream, which a reload would refuse, does not keep anyone from pausing it.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, PrivateAttr

from nextshot.adapters.files.text import read_text
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.mqtt.embedded_broker import local_address
from nextshot.algorithms.errors import ConfigError, InputError
from nextshot.algorithms.validation import Table, parse, quote, suggest
from nextshot.daemon.service_tables import (
    BrokerConfig,
    EmbeddedConfig,
    HttpConfig,
    StorageConfig,
    WorkersConfig,
    complete,
)
from nextshot.daemon.templates import expanded

PASSWORD_VARIABLE = "NEXTSHOT_BROKER_PASSWORD"


class Outline(Table):
    streams: Annotated[dict[str, Any], Field(min_length=1)]
    broker: BrokerConfig | None = None
    embedded: EmbeddedConfig = EmbeddedConfig()
    http: HttpConfig = HttpConfig()
    storage: StorageConfig = StorageConfig()
    workers: WorkersConfig = WorkersConfig()
    templates: dict[str, Any] = Field({}, description="Empty once the streams are written out.")
    each: dict[str, Any] = Field({}, description="Likewise.")
    _environment: Mapping[str, str] = PrivateAttr({})

    def broker_address(self) -> BrokerAddress:
        """Where to connect, with credentials, be it the embedded broker or another."""
        if self.broker is None:
            return local_address(*self.embedded.host_and_port)
        keys = self.broker.model_dump(exclude={"password_file"})
        try:
            password = self._environment.get(PASSWORD_VARIABLE) or None
            if password is None and self.broker.password_file:
                password = read_text(self.broker.password_file).rstrip("\r\n")
            address = BrokerAddress.from_url(**keys, password=password)
            address.tls_context()
        except InputError as error:
            raise ConfigError(f"broker: {error}") from None
        return address

    def name_of(self, name: str | None) -> str:
        if name is None and len(self.streams) > 1:
            raise InputError(
                f"the config has several streams; choose with --stream: {', '.join(self.streams)}"
            )
        name = next(iter(self.streams)) if name is None else name
        if name not in self.streams:
            raise InputError(f"no stream is named {quote(name)}; {suggest(name, self.streams)}")
        return name

    def names_of(self, names: list[str] | None) -> list[str]:
        return [self.name_of(name) for name in names or ()] or [self.name_of(None)]


Shape = TypeVar("Shape", bound=Outline)


class Document:
    """The file's `tables`, with templates written out and the environment's keys put in."""

    def __init__(self, path: Path, environment: Mapping[str, str]) -> None:
        self.tables, self.origins = expanded(_read_toml(path))
        self._overridden = complete(self.tables, path.absolute().parent, environment)
        self._environment = {k: v for k, v in environment.items() if k.startswith("NEXTSHOT_")}

    def parsed(self, shape: type[Shape]) -> Shape:
        try:
            config = parse(shape, self.tables, ConfigError)
        except ConfigError as error:
            causes = [name for table, name in self._overridden if str(error).startswith(table)]
            note = f" (the environment sets {', '.join(causes)})" if causes else ""
            raise ConfigError(traced(f"{error}{note}", self.origins)) from None
        config._environment = self._environment
        return config


def load_outline(path: Path) -> Outline:
    return Document(path, os.environ).parsed(Outline)


def traced(message: str, origins: Mapping[str, str]) -> str:
    """The key that a message starts with may have been written in another table."""
    named = [name for name in origins if re.match(rf"streams\.{re.escape(name)}[.:]", message)]
    origin = origins[max(named, key=len)] if named else ""
    return f"{message} (made from {origin})" if origin else message


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        bare = re.search(r"^\s*\[streams\.[\w-]*\{", text, re.MULTILINE)
        hint = '; put a name with braces in quotes, as [streams."{qubit}_line"]' * bool(bare)
        raise ConfigError(f"{path} is not valid TOML: {error}{hint}") from None
    if isinstance(broker := document.get("broker"), dict) and "password" in broker:
        raise ConfigError(
            f"broker.password: a config gets shared; set {PASSWORD_VARIABLE}, or password_file"
        )
    return document
