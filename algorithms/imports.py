"""A user's own Python code, which a config names as `module:name`."""

import importlib
from typing import Any

import numpy as np

from nextshot.algorithms.errors import ConfigError


def imported(reference: str, kind: str) -> Any:
    module, _, name = reference.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), name)):
        raise ConfigError(f'write it as "module:{kind}", not {reference!r}')
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise ConfigError(f"cannot load {reference} ({type(error).__name__}: {error})") from None


def read_only(value: Any) -> Any:
    """So that `t *= 2` in a user's function is an error, and does not rewrite the stored data."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value
