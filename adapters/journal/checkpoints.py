"""A belief as the journal stores it."""

import sqlite3
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple


class Checkpoint(NamedTuple):
    """The belief after the entry at `position`, which leaves out `skipped` measurements."""

    position: int
    skipped: int
    fingerprint: str
    snapshot: bytes | None  # None if it is damaged


def insert_checkpoint(database: sqlite3.Connection, checkpoint: Checkpoint) -> None:
    row = (*checkpoint, _checksum(checkpoint))
    database.execute("INSERT INTO checkpoints VALUES (NULL, ?, ?, ?, ?, ?)", row)


def select_checkpoints(database: sqlite3.Connection) -> list[Checkpoint]:
    """Newest first."""
    rows = database.execute(
        "SELECT position, skipped, fingerprint, CAST(snapshot AS BLOB), checksum "
        "FROM checkpoints ORDER BY id DESC"
    )
    return [decode_checkpoint(row) for row in rows.fetchall()]


def decode_checkpoint(row: Sequence[Any]) -> Checkpoint:
    found = Checkpoint(*row[:4])
    return found if _checksum(found) == row[4] else found._replace(snapshot=None)


def _checksum(checkpoint: Checkpoint) -> int:
    return zlib.crc32(checkpoint.snapshot or b"", zlib.crc32(repr(checkpoint[:3]).encode()))
