"""Keeps a long-lived script or notebook from fitting with a model file as it once was.

Python imports a module only once. So a second fit would miss an edit to the file, or take a module
of the same name from beside another config. A daemon does not use this: it keeps the code that it
accepted until it is told to reload.
"""

import contextlib
import importlib
import sys
from collections.abc import Collection, Iterator
from importlib.machinery import PathFinder
from pathlib import Path

from nextshot.daemon.streams.sources import is_the_users
from nextshot.daemon.streams.user_code import forget_edited

# For each module that a config named, the sources of it and of the user's modules that it may use.
_imports: dict[str, dict[str, bytes | None]] = {}


@contextlib.contextmanager
def current_code(modules: Collection[str], folder: Path | None = None) -> Iterator[None]:
    """An estimator that is made inside has these modules as they are on disk.

    `folder` is that of the config, if it is a file.
    """
    for name in modules:
        if name in _imports and not _is_current(name, folder):
            _forget(name, folder)
    importlib.invalidate_caches()
    before = set(sys.modules)
    try:
        yield
    finally:
        # A model that fails its check has been imported too, and is the likeliest to be edited.
        new = [name for name in sys.modules.keys() - before if _may_import_again(name)]
        for name in sys.modules.keys() & set(modules):
            # It may use a module that an earlier model imported, so it answers for those too.
            known = [each for held in _imports.values() for each in held]
            sources = {each: _source(each) for each in (name, *new, *known) if each in sys.modules}
            _imports.setdefault(name, sources)


def _is_current(name: str, folder: Path | None) -> bool:
    if _has_another(folder, name):
        return False
    return all(_source(each) == source for each, source in _imports[name].items())


def _forget(name: str, folder: Path | None) -> None:
    if _has_another(folder, name):
        sys.path.insert(0, str(folder))
    for each in filter(_may_import_again, _imports.pop(name)):
        # Python takes a cached copy for current if the size and the second are the same.
        with contextlib.suppress(OSError, AttributeError, TypeError):
            Path(sys.modules[each].__cached__).unlink()
        del sys.modules[each]
    forget_edited([name])  # A journal's checkpoints are then tied to the new source.


def _has_another(folder: Path | None, name: str) -> bool:
    """Whether the folder has a module of that name, which is not the one that was imported."""
    package = name.partition(".")[0]
    found = folder and PathFinder.find_spec(package, [str(folder)])
    return bool(found and found.origin and found.origin != _file(package))


def _file(name: str) -> str | None:
    return getattr(sys.modules.get(name), "__file__", None)


def _may_import_again(name: str) -> bool:
    """Libraries are never imported twice, as compiled ones do not survive it."""
    file = _file(name)
    return bool(file and name != "__main__" and is_the_users(name, file))


def _source(name: str) -> bytes | None:
    try:
        return Path(_file(name) or "").read_bytes()
    except OSError:
        return None
