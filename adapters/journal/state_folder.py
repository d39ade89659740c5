"""The state folder: one journal a stream, and the locks that keep a second daemon out."""

import contextlib
import errno
import re
import secrets
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from nextshot.algorithms.errors import InputError

_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", re.IGNORECASE)
_PASSING_FAULTS = {errno.ENOSPC, errno.EROFS, errno.EIO, getattr(errno, "EDQUOT", errno.ENOSPC)}


class StorageError(Exception):
    """The disk did not do what was asked. It may well do so later."""


class DamageError(StorageError, InputError):
    """A journal's file is not what was written, and waiting will not mend it."""


def is_reserved(stream: str) -> bool:
    """Whether Windows would take a file of that name for a device."""
    return bool(_DEVICES.fullmatch(stream.partition(".")[0]))


def journal_path(state_dir: Path, stream: str) -> Path:
    """A reserved name gets a sign in front, unless its journal is there without one."""
    plain = state_dir / f"{stream}.sqlite"
    return state_dir / f"+{stream}.sqlite" if is_reserved(stream) and not plain.is_file() else plain


def lock_path(state_dir: Path, name: str) -> Path:
    return state_dir / "locks" / ("+" * is_reserved(name) + name)


@contextlib.contextmanager
def hold_lock(state_dir: Path, name: str, former: str | None = None) -> Iterator[str]:
    """Keep other daemons from `name`. Yields a random id, the same at every start.

    The lock is SQLite's, which works on every system and ends with the process, however that ends.
    If its file has been deleted, `former` is the id to give it again.
    """
    path = lock_path(state_dir, name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            path.touch()  # for an OSError that says why not
    except OSError as error:
        kind = StorageError if error.errno in _PASSING_FAULTS else InputError
        raise kind(f"cannot use {state_dir} as [storage] dir: {error.strerror}") from None
    with contextlib.ExitStack() as stack:
        try:
            database = sqlite3.connect(
                path, timeout=1, isolation_level=None, check_same_thread=False
            )
            stack.callback(database.close)
            database.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY;"
                "PRAGMA synchronous = OFF; BEGIN EXCLUSIVE; COMMIT"
            )
            if not (identity := database.execute("PRAGMA user_version").fetchone()[0]):
                identity = int(former) if former else 1 + secrets.randbelow(2**31 - 1)
                database.execute(f"PRAGMA user_version = {identity}")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another nextshot daemon is already using the state in {state_dir}; "
                    "stop it, or give this one its own [storage] dir"
                ) from None
            if not isinstance(error, sqlite3.OperationalError):
                raise InputError(f"{path} is damaged; delete it, as it holds no data") from None
            raise StorageError(f"cannot lock {path}: {error}") from None
        yield str(identity)
