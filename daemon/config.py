"""A config, with every stream checked."""

import hashlib
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from nextshot.adapters.files.text import read_text
from nextshot.adapters.mqtt.source import check_source
from nextshot.adapters.mqtt.topics import overlap, stream_topic, unshared
from nextshot.algorithms import chain
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.validation import parse, quote
from nextshot.daemon.outline import PASSWORD_VARIABLE, Document, Outline, traced
from nextshot.daemon.service_tables import BrokerConfig, EmbeddedConfig, HttpConfig, StorageConfig
from nextshot.daemon.templates import expanded

if TYPE_CHECKING:
    from nextshot.algorithms.estimator import Estimator

__all__ = [
    "PASSWORD_VARIABLE",
    "BrokerConfig",
    "Config",
    "EmbeddedConfig",
    "HttpConfig",
    "StorageConfig",
    "load_config",
]

# A stream's name is a level of a topic, and a file's name on any system.
_STREAM_NAME = re.compile(r"\w[\w.-]{0,59}")


class Config(Outline):
    """A whole config. `load_config` makes its paths absolute."""

    streams: Annotated[dict[str, StreamConfig], Field(min_length=1)]
    _path: Path | None = PrivateAttr(None)
    _origins: dict[str, str] = PrivateAttr({})
    _provisional: dict[str, StreamConfig] = PrivateAttr({})

    @model_validator(mode="before")
    @classmethod
    def _written_out(cls, data: Any) -> Any:
        return expanded(data)[0] if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _usable_names(self) -> Self:
        seen: dict[str, str] = {}
        for name in self.streams:
            if not _STREAM_NAME.fullmatch(name) or name == "status":
                raise ValueError(
                    f"streams: {quote(name)} cannot name a stream; use up to 60 letters, digits, "
                    "'_', '-' and '.', and not the word status"
                )
            if (other := seen.setdefault(name.casefold(), name)) != name:
                raise ValueError(f"streams: {other!r} and {name!r} differ only in case; rename one")
        chain.require_workable(self.streams)
        return self

    @model_validator(mode="after")
    def _usable_sources(self) -> Self:
        taken: list[str] = []
        for name, stream in self.streams.items():
            try:
                check_source(stream)
            except ConfigError as error:
                raise ValueError(f"streams.{name}.{error}") from None
            if stream.source is None or (topic := stream.source.topic) in taken:
                continue
            # A broker may deliver a message once for each subscription that it matches.
            for other in (stream_topic(name, "design"), stream_topic(name, "measurement"), *taken):
                if overlap(unshared(topic), unshared(other)):
                    raise ValueError(
                        f"streams.{name}.source.topic: {quote(topic)} also matches {quote(other)}, "
                        "so a message could count twice; make it narrower"
                    )
            taken.append(topic)
        return self

    def pick(self, name: str | None) -> tuple[str, StreamConfig]:
        """The stream of that name, or the only one."""
        return (name := self.name_of(name)), self.stream(name)

    def stream(self, name: str) -> StreamConfig:
        """With a provisional prior for each parameter that takes its own `from` another stream."""
        if name not in self._provisional:
            table = self.streams[name]
            givers = {giver: self.estimator(giver) for giver in chain.upstream(table)}
            self._provisional[name] = chain.provisional(name, table, givers)
        return self._provisional[name]

    @property
    def path(self) -> Path | None:
        return self._path

    def digest_on_disk(self) -> str:
        """Of the file's present text, by which a daemon knows that a reload is meant for it."""
        lines = read_text(self._path).splitlines() if self._path else []
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def read_again(self) -> "Config":
        if self._path is None:
            raise ConfigError("this daemon was not started from a config file")
        return load_config(self._path, self._environment)

    def estimator(self, name: str) -> "Estimator":
        """A stream's estimator, at its prior."""
        from nextshot.algorithms.estimator import Estimator

        stream = self.stream(name)
        if stream.modules and self._path and str(self._path.parent) not in sys.path:
            sys.path.append(str(self._path.parent))  # a model's module may sit beside the config
        try:
            return Estimator(stream)
        except ConfigError as error:
            starts_with_key = re.match(r"\w+", str(error))
            nested = starts_with_key and starts_with_key[0] in StreamConfig.model_fields
            message = f"streams.{name}{'.' if nested else ': '}{error}"
            raise ConfigError(traced(message, self._origins)) from None

    def current_estimator(self, name: str) -> "Estimator":
        """The same for a script or a notebook, in which a model's file may have been edited."""
        from nextshot.daemon.model_code import current_code

        modules = [module for each in self.streams.values() for module in each.modules]
        with current_code(modules, self._path.parent if self._path else None):
            return self.estimator(name)


def estimator_of(table: Mapping[str, Any]) -> "Estimator":
    """As `Config.current_estimator`, from one stream's table."""
    from nextshot.adapters.recordings.arrays import with_arrays_read
    from nextshot.algorithms.estimator import Estimator
    from nextshot.daemon.model_code import current_code

    stream = parse(StreamConfig, with_arrays_read(dict(table), Path()), ConfigError)
    with current_code(stream.modules):
        return Estimator(stream)


def load_config(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """Read a config. Paths in it are relative to it; those in the environment, to here."""
    document = Document(path, environment)
    _read_arrays(document.tables.get("streams"), path.absolute().parent)
    config = document.parsed(Config)
    config._path, config._origins = path.absolute(), document.origins
    return config


def _read_arrays(streams: Any, folder: Path) -> None:
    for name, table in streams.items() if isinstance(streams, dict) else ():
        if isinstance(table, dict) and "arrays" in table:
            from nextshot.adapters.recordings.arrays import with_arrays_read

            with under_key(f"streams.{name}"):
                streams[name] = with_arrays_read(table, folder)
