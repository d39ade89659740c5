"""Finds the files that a user's module rests on, by reading its source. Nothing is imported.

They are the module, the modules that it imports and theirs in turn, and the data files that those
load. Installed libraries are left out. An import or a file name that is put together at run time
cannot be seen.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

_DATA_FILE = re.compile(r".+\.(npy|npz|csv|tsv|txt|dat|json|toml|ya?ml|h5|hdf5|nc|mat|pkl|pickle)")
_READING_CALL = re.compile(r"load.*|read.*|.*_load|genfromtxt|fromfile|File|open_dataset")


class Module(NamedTuple):
    path: str  # Empty for a package that is only a folder.
    source: bytes


class Sources(NamedTuple):
    modules: dict[str, Module]
    data: dict[str, str]  # the digest of each file, by the module and the name that it uses


class _Mentions(NamedTuple):
    modules: list[str]  # Some are relative, and some are other things than modules.
    files: list[str]


def sources_on_disk(name: str) -> Sources | None:
    """None if there is no such module, as yet."""
    if (first := _read(name)) is None:
        return None
    found = Sources({name: first}, {})
    unread = [name] if is_the_users(name, first.path) else []
    while unread:
        importer = unread.pop()
        module = found.modules[importer]
        for other in _imported_by(importer, module):
            if other not in found.modules and (helper := _read(other, only_the_users=True)):
                found.modules[other] = helper
                unread.append(other)
        for file in _mentions(module.source).files:
            with contextlib.suppress(OSError, ValueError):
                found.data[f"{importer} {file}"] = _digest(Path(module.path).parent / file)
    return found


def _imported_by(name: str, module: Module) -> Iterator[str]:
    """With the packages that they are in, as those are imported first."""
    is_package = Path(module.path).name == "__init__.py"
    package = name if is_package else name.rpartition(".")[0]
    for mentioned in (name, *_mentions(module.source).modules):
        with contextlib.suppress(ImportError):
            parts = importlib.util.resolve_name(mentioned, package).split(".")
            yield from (".".join(parts[: end + 1]) for end in range(len(parts)))


@functools.lru_cache(maxsize=256)
def _mentions(source: bytes) -> _Mentions:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return _Mentions([], [])
    found = _Mentions([], [])
    reads_files = False  # A module that only writes them does not depend on them.
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                found.modules.extend(each.name for each in names)
            case ast.ImportFrom(module, names, level):
                start = "." * level + (f"{module}." if module else "")
                found.modules.extend(start + each.name for each in names)
            case ast.Constant(str(text)) if _DATA_FILE.fullmatch(text):
                found.files.append(text)
            case ast.Call(ast.Name(called) | ast.Attribute(_, called)):
                reads_files |= bool(_READING_CALL.fullmatch(called))
    return found if reads_files else found._replace(files=[])


def _read(name: str, only_the_users: bool = False) -> Module | None:
    path = _path_of(name)
    if path is None or (only_the_users and not is_the_users(name, path)):
        return None
    try:
        return Module(path, Path(path).read_bytes() if path else b"")
    except OSError:
        return None


def _path_of(name: str) -> str | None:
    """The file that a new process would import, or else the one that this process has."""
    if (spec := _spec_of(name)) is None:
        return getattr(sys.modules.get(name), "__file__", None)
    if spec.has_location:
        return spec.origin
    folders = spec.submodule_search_locations or []
    return "" if folders and not any(map(_is_installed, folders)) else None


def _spec_of(name: str) -> ModuleSpec | None:
    """As `importlib.util.find_spec`, which would import the packages on the way."""
    package = name.rpartition(".")[0]
    with contextlib.suppress(ImportError, KeyError, ValueError):
        if not package:
            return PathFinder.find_spec(name) or importlib.util.find_spec(name)
        if (outer := _spec_of(package)) and outer.submodule_search_locations:
            # By its last part alone, or a package that is only a folder would need its parent.
            return PathFinder.find_spec(name.rpartition(".")[2], outer.submodule_search_locations)
    return None


def is_the_users(name: str, path: str) -> bool:
    """As opposed to a library's. `path` is empty for a package that is only a folder."""
    if name.partition(".")[0] == "nextshot":
        return False
    return not path or (path.endswith(".py") and not _is_installed(path))


def _is_installed(path: str) -> bool:
    is_library = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return is_library or Path(path).is_relative_to(sysconfig.get_path("stdlib"))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
