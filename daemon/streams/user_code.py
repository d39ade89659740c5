"""The Python modules that a config names, which may be edited while the daemon runs.

The daemon goes on with the code that it accepted, at its start or at a reload, and hands that to
its workers.
"""

import contextlib
import hashlib
import importlib
import importlib.util
import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from nextshot.algorithms.config import StreamConfig

_as_imported: dict[str, bytes] = {}
_lock = threading.Lock()


class Code(NamedTuple):
    search_path: list[str]
    sources: dict[str, bytes]


def fingerprint_of(config: StreamConfig, amendments: str = "") -> str:
    """The config's own, and the source of each module. Those must have been imported."""
    digest, sources = hashlib.sha256(config.fingerprint().encode()), note_code(config).sources
    for name in config.modules:
        digest.update(sources.get(name, b""))
    digest.update(amendments.encode())
    return digest.hexdigest()


def note_code(config: StreamConfig) -> Code:
    """As it was when this was first called after its import."""
    for name in config.modules:
        if name not in _as_imported and (source := _on_disk(name)) is not None:
            _as_imported[name] = source
    return Code(list(sys.path), {x: _as_imported[x] for x in config.modules if x in _as_imported})


def sources_of(config: StreamConfig) -> list[bytes | None]:
    """As they are on disk, of those that have been imported."""
    return list(map(_on_disk, config.modules))


def forget_edited(modules: Iterable[str]) -> None:
    """So that the next estimator imports them afresh. Those that exist keep the code they have."""
    importlib.invalidate_caches()
    for name in modules:
        if name in _as_imported and _on_disk(name) != _as_imported[name]:
            # Python takes a cached copy for current if the size and the second are the same.
            with contextlib.suppress(OSError, KeyError, AttributeError, TypeError):
                Path(vars(sys.modules[name])["__cached__"]).unlink()
            sys.modules.pop(name, None)
            _as_imported.pop(name, None)


def adopt_code(code: Code) -> None:
    """In a worker: have those very sources, whatever is on disk or was imported before."""
    with _lock:
        sys.path += [each for each in code.search_path if each not in sys.path]
        for name, source in code.sources.items():
            if _as_imported.get(name) != source:
                _import(name, source)
                _as_imported[name] = source


def _import(name: str, source: bytes) -> None:
    importlib.invalidate_caches()
    if name in sys.modules and name not in _as_imported and _on_disk(name) == source:
        return  # a library, or a module that another one imports
    spec = importlib.util.find_spec(name)
    if spec and spec.origin and spec.origin.endswith(".py"):
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        exec(compile(source, spec.origin, "exec"), vars(module))


def _on_disk(module: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if source := getattr(sys.modules.get(module), "__file__", None):
            return Path(source).read_bytes()
    return None
