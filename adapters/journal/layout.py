"""The layout of a journal file, and its version."""

import contextlib
import sqlite3
from collections.abc import Sized
from pathlib import Path
from typing import Any, Literal

from nextshot.adapters.journal.entries import Entry
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import Measurement

FORMAT_VERSION = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE meta (key TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE entries (
    id INTEGER PRIMARY KEY,
    arrived REAL NOT NULL,  -- seconds since 1970
    run TEXT NOT NULL,
    seq INTEGER,
    command TEXT,
    measurement TEXT  -- JSON, as on the wire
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
PRAGMA user_version = {FORMAT_VERSION};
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

Row = tuple[int, float, Any, str | bytes | None]


def connect(path: Path, mode: Literal["ro", "rw", "rwc"]) -> sqlite3.Connection:
    """Open a journal of this format: to read, to write, or to write and create."""
    database = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}",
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


def marks(values: Sized) -> str:
    """One SQL placeholder for each value."""
    return ",".join("?" * len(values))


def read_meta(database: sqlite3.Connection, key: Literal["seed", "pruned"]) -> int | None:
    row = database.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return int(row[0]) if row else None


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


def decode_entry(row: Row) -> Entry | None:
    """None if the row is damaged."""
    _, arrived, command, measurement = row
    if command in ("reset", "pause", "resume"):
        return Entry(command=command, arrived=arrived)
    try:
        return Entry(Measurement.model_validate_json(measurement or b""), arrived=arrived)
    except ValueError:
        return None
