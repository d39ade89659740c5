"""The layout of a journal file, and its version."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence, Sized
from pathlib import Path, PurePath
from typing import Any, Literal, TypeVar
from urllib.parse import quote

from pydantic_core import from_json

from nextshot.adapters.journal.context import Context, has_context, take_context
from nextshot.adapters.journal.entries import AMENDING, Details, Entry
from nextshot.adapters.journal.state_folder import DamageError, StorageError
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import SIMULATED_RUN, Measurement

# A journal has the lowest version that its entries need, so that an older release can go on.
FORMAT_VERSION = 3  # It has a context, a block, a `moved` or a simulated prior.
_AMENDED_VERSION = 2
_FIRST_VERSION = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE meta (key TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE entries (
    id INTEGER PRIMARY KEY,
    arrived REAL NOT NULL,  -- seconds since 1970
    run TEXT NOT NULL,
    seq INTEGER,
    command TEXT,
    measurement TEXT  -- JSON, as on the wire with any context; or a command's details
);
CREATE UNIQUE INDEX numbered ON entries (run, seq) WHERE seq IS NOT NULL;
CREATE INDEX commands ON entries (id) WHERE command IS NOT NULL;
CREATE TABLE checkpoints (
    id INTEGER PRIMARY KEY,
    position INTEGER NOT NULL,  -- the last entry that it holds
    skipped INTEGER NOT NULL,
    fingerprint TEXT NOT NULL,
    snapshot BLOB NOT NULL,
    checksum INTEGER NOT NULL
);
PRAGMA user_version = {_FIRST_VERSION};
COMMIT;
"""
_PRAGMAS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA journal_size_limit = 8000000;
PRAGMA cache_size = -512;
"""
_PAGE_ROWS = 500
_PAGE_BYTES = 2**21
# Before version 3.32, SQLite takes 999 variables in a statement, and an entry needs six.
_STATEMENT_ROWS = 999 // 6

_Item = TypeVar("_Item")

Row = tuple[int, float, Any, str | bytes | None]


def connect(path: Path, mode: Literal["ro", "rw", "rwc"]) -> sqlite3.Connection:
    """Open a journal of this format: to read, to write, or to write and create."""
    database = sqlite3.connect(
        f"{as_uri(path.absolute())}?mode={mode}",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=16,
    )
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(
                f"the journal {path} has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade nextshot"
            )
        if version == 0 and database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{path} is not a nextshot journal; choose another [storage] dir")
        if mode != "ro":
            database.executescript(_PRAGMAS + (_SCHEMA if version == 0 and mode == "rwc" else ""))
    except BaseException:
        database.close()
        raise
    return database


def as_uri(path: PurePath) -> str:
    """SQLite refuses a URI that names a host, so a Windows share's goes in the path."""
    return "file://" + "/" * (path.drive[1:] == ":") + quote(os.fsencode(path.as_posix()), "/:")


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[sqlite3.Connection]:
    """A new journal, which takes the place of `path` when whole. So an empty file is damage."""
    draft = path.with_name(f"{path.name}.partial")
    try:
        _remove(draft, "", "-wal", "-shm", "-journal")
        with contextlib.closing(connect(draft, "rwc")) as database:
            yield database
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # a close would hide a failure
        _remove(path, "-wal", "-shm")
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            _remove(draft, "", "-wal", "-shm", "-journal")


def verify(path: Path) -> None:
    """Reads every page, and changes none. Raises DamageError, or StorageError if it cannot tell."""
    try:
        if not path.stat().st_size:  # SQLite would call it new, and delete its log
            raise _damaged(path, "the file is empty")
        with contextlib.closing(connect(path, "ro")) as database:
            (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    except (sqlite3.Error, OSError, UnicodeError) as error:
        raise explain(path, error) from None
    if verdict != "ok":
        raise _damaged(path, verdict.splitlines()[-1])


def explain(path: Path, error: Exception) -> StorageError:
    code = getattr(error, "sqlite_errorcode", 0) % 256
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or isinstance(error, UnicodeError):
        return _damaged(path, error)
    return StorageError(f"the journal {path} is failing: {error}")


def _damaged(path: Path, cause: object) -> DamageError:
    return DamageError(
        f"the journal {path} is damaged ({cause}); `nextshot repair` saves what it still holds"
    )


def _remove(path: Path, *suffixes: str) -> None:
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def version_for(command: str | None, text: str | None) -> int:
    """The lowest format that can hold this entry."""
    is_simulated_prior = command == "prior" and '"simulated":' in (text or "")
    if command == "moved" or is_simulated_prior or has_context(text) or block_size(text):
        return FORMAT_VERSION
    return _AMENDED_VERSION if command in AMENDING else _FIRST_VERSION


def block_size(measurement_json: str | None) -> int:
    """The readings in a block as it is stored, or 0 for any other entry."""
    if not measurement_json or '"time":[' not in measurement_json:
        return 0
    time = from_json(measurement_json).get("time")  # A setting may have that name too.
    return len(time) if isinstance(time, list) else 0


def raise_version(database: sqlite3.Connection, version: int) -> None:
    if database.execute("PRAGMA user_version").fetchone()[0] < version:
        database.execute(f"PRAGMA user_version = {version}")


def marks(values: Sized) -> str:
    """One SQL placeholder for each value."""
    return ",".join("?" * len(values))


def portions(items: Sequence[_Item]) -> list[Sequence[_Item]]:
    """The items in order, divided so that each part fits one statement in any SQLite."""
    starts = range(0, len(items), _STATEMENT_ROWS)
    return [items[start : start + _STATEMENT_ROWS] for start in starts]


def read_meta(database: sqlite3.Connection, key: Literal["seed", "pruned"]) -> int | None:
    row = database.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return int(row[0]) if row else None


def decode_left_out(text: str | None) -> tuple[str, dict[int, str]]:
    """A config's fingerprint, and by position why each measurement is left out under it."""
    try:
        fingerprint, reasons = json.loads(text or "")
        return fingerprint, dict(reasons)
    except (ValueError, TypeError):
        return "", {}


def read_page(
    database: sqlite3.Connection,
    after: int,
    until: int,
    limit: int = _PAGE_ROWS,
    newest_first: bool = False,
) -> list[Row]:
    """Rows between two positions, bounded in number and in size."""
    query = (
        "SELECT id, arrived, command, CAST(measurement AS BLOB) FROM entries "
        f"WHERE id > ? AND id <= ? ORDER BY id {'DESC' if newest_first else ''} LIMIT ?"
    )
    rows, size = [], 0
    with contextlib.closing(database.execute(query, (after, until, limit))) as cursor:
        for row in cursor:
            rows.append(row)
            size += len(row[3] or b"")
            if size > _PAGE_BYTES:
                break
    return rows


def last_report(database: sqlite3.Connection, until: int) -> Entry | None:
    """The newest entry up to there that says where the real instrument stands, across resets."""
    row = last_report_row(database, until)
    return (decode_entry(row) or Entry(command="moved")) if row else None


def last_report_row(database: sqlite3.Connection, until: int) -> Row | None:
    row: Row | None = database.execute(
        "SELECT id, arrived, command, CAST(measurement AS BLOB) FROM entries "
        "WHERE id <= ? AND (command IS NULL OR command = 'moved') AND run NOT GLOB ? "
        "ORDER BY id DESC LIMIT 1",
        (until, f"{SIMULATED_RUN}*"),
    ).fetchone()
    return row


def decode_entry(row: Row) -> Entry | None:
    """None if the row is damaged."""
    _, arrived, command, measurement = row
    if command in ("reset", "pause", "resume"):
        return Entry(command=command, arrived=arrived)
    try:
        if command in (*AMENDING, "moved"):
            details = Details.model_validate_json(measurement or b"")
            return Entry(command=command, arrived=arrived, details=details)
        found = Measurement.model_validate_json(measurement or b"")
        stored = take_context(found)
        context = None if stored is None else Context.model_validate(stored)
        return Entry(found, arrived=arrived, context=context)
    except ValueError:
        return None
