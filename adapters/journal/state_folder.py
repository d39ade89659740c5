"""The state folder: one journal a stream, and the locks that keep a second daemon out."""

import contextlib
import errno
import secrets
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from nextshot.algorithms.errors import InputError

_PASSING_FAULTS = {errno.ENOSPC, errno.EROFS, errno.EIO, getattr(errno, "EDQUOT", errno.ENOSPC)}


class StorageError(Exception):
    """The disk did not do what was asked. It may well do so later."""


def journal_path(state_dir: Path, stream: str) -> Path:
    return state_dir / f"{stream}.sqlite"


@contextlib.contextmanager
def hold_lock(state_dir: Path, name: str) -> Iterator[str]:
    """Keep other daemons from `name`. Yields a random id, the same at every start.

    The lock is SQLite's, which works on every system and ends with the process, however that ends.
    """
    path = state_dir / "locks" / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            path.touch()  # for an OSError that says why not
    except OSError as error:
        kind = StorageError if error.errno in _PASSING_FAULTS else InputError
        raise kind(f"cannot use {state_dir} as [storage] dir: {error.strerror}") from None
    with contextlib.ExitStack() as stack:
        try:
            database = sqlite3.connect(path, timeout=1, isolation_level=None)
            stack.callback(database.close)
            database.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY;"
                "PRAGMA synchronous = OFF; BEGIN EXCLUSIVE; COMMIT"
            )
            if not (identity := database.execute("PRAGMA user_version").fetchone()[0]):
                identity = 1 + secrets.randbelow(2**31 - 1)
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
