"""The Python modules that a config names, which may be edited while the daemon runs."""

import contextlib
import hashlib
import importlib
import sys
from collections.abc import Iterable
from pathlib import Path

from nextshot.algorithms.config import StreamConfig

_as_imported: dict[str, bytes] = {}  # this process goes on with that code, if the file is edited


def fingerprint_of(config: StreamConfig, amendments: str = "") -> str:
    """The config's own, and the source of each module. Those must have been imported."""
    digest = hashlib.sha256(config.fingerprint().encode())
    for name in config.modules:
        if name not in _as_imported and (source := _on_disk(name)) is not None:
            _as_imported[name] = source
        digest.update(_as_imported.get(name, b""))
    digest.update(amendments.encode())
    return digest.hexdigest()


def sources_of(config: StreamConfig) -> list[bytes | None]:
    """As they are on disk, of those that have been imported."""
    return list(map(_on_disk, config.modules))


def forget_edited(modules: Iterable[str]) -> None:
    """So that the next estimator imports them afresh. Those that exist keep the code they have."""
    for name in modules:
        importlib.invalidate_caches()
        if name in _as_imported and _on_disk(name) != _as_imported[name]:
            # Python takes a cached copy for current if the size and the second are the same.
            with contextlib.suppress(OSError, KeyError, AttributeError, TypeError):
                Path(vars(sys.modules[name])["__cached__"]).unlink()
            sys.modules.pop(name, None)
            _as_imported.pop(name, None)


def _on_disk(module: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if source := getattr(sys.modules.get(module), "__file__", None):
            return Path(source).read_bytes()
    return None
