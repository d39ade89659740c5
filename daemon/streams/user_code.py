"""The Python modules that a config names, and their helpers, which may be edited at any time.

The daemon goes on with the code that it accepted, at its start or at a reload, and hands that to
its workers.
"""

import contextlib
import importlib
import importlib.util
import sys
import threading
from collections.abc import Iterable
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from nextshot.algorithms.config import StreamConfig
from nextshot.daemon.streams.sources import Module, Sources, sources_on_disk

_as_imported: dict[str, Sources] = {}  # by the module that a config names
_adopted: dict[str, Module] = {}  # In a worker, these take the place of the files.
_lock = threading.Lock()


class Code(NamedTuple):
    search_path: list[str]
    sources: dict[str, Sources]


def note_code(config: StreamConfig) -> Code:
    """As it was when this was first called after its import."""
    for name in config.modules:
        if name not in _as_imported and (sources := sources_on_disk(name)):
            _as_imported[name] = sources
    return Code(list(sys.path), {x: _as_imported[x] for x in config.modules if x in _as_imported})


def sources_of(config: StreamConfig) -> list[Sources | None]:
    """As they are on disk."""
    importlib.invalidate_caches()
    return list(map(sources_on_disk, config.modules))


def forget_edited(modules: Iterable[str]) -> None:
    """So that the next estimator imports them afresh. Those that exist keep the code they have."""
    importlib.invalidate_caches()
    wanted = set(modules)
    for sources in filter(None, map(sources_on_disk, list(wanted))):
        wanted.update(sources.modules)
    # A helper may have been imported for another model, which is then out of date too.
    related = [name for name, x in _as_imported.items() if not wanted.isdisjoint(x.modules)]
    for name in [name for name in related if sources_on_disk(name) != _as_imported[name]]:
        stale = _as_imported.pop(name)
        for module in stale.modules.values():
            # Python takes a cached copy for current if the size and the second are the same.
            with contextlib.suppress(OSError, NotImplementedError):
                Path(importlib.util.cache_from_source(module.path)).unlink()
        _unload(stale)


def adopt_code(code: Code) -> None:
    """In a worker: have those very sources, whatever is on disk or was imported before."""
    with _lock:
        sys.path += [each for each in code.search_path if each not in sys.path]
        for name, sources in code.sources.items():
            if _as_imported.get(name) != sources:
                _adopt(name, sources)


def _adopt(name: str, sources: Sources) -> None:
    if not _adopted:
        sys.meta_path.insert(0, _AdoptedFinder())
    has_other = any(_adopted.get(each, x) != x for each, x in sources.modules.items())
    if has_other or name in _as_imported:
        _unload(sources)
    _adopted.update(sources.modules)
    _as_imported[name] = sources
    importlib.invalidate_caches()
    importlib.import_module(name)


def _unload(sources: Sources) -> None:
    for name in sources.modules.keys() - {"__main__"}:
        sys.modules.pop(name, None)


class _AdoptedFinder:
    """An import hook, as a model may import a helper only when it is first called."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        module = _adopted.get(name)
        if module is None or not module.path.endswith(".py"):
            return None
        loader = _AdoptedLoader(name, module.path)
        return importlib.util.spec_from_file_location(name, module.path, loader=loader)


class _AdoptedLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return compile(_adopted[fullname].source, self.path, "exec", dont_inherit=True)
