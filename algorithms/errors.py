"""What can go wrong. Each message is one sentence for the user: the key or field, then the fix."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake in something that the user gave. The command line exits with 2."""


class ConfigError(InputError):
    """A config that cannot be run."""


class MeasurementError(InputError):
    """A measurement that cannot be taken in. Nothing has changed."""


class SnapshotError(Exception):
    """A saved belief that is damaged, or belongs to another config or release."""


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Puts `key` in front of the path of any ConfigError raised inside."""
    try:
        yield
    except ConfigError as error:
        path, colon, _ = str(error).partition(": ")
        has_path = colon and " " not in path
        raise ConfigError(f"{key}{'.' if has_path else ': '}{error}") from None
