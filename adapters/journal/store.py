"""A stream's journal: every entry in order, and the latest checkpoints, in one SQLite file.

An entry's position is its row id: 1, 2, 3 and so on. A write has reached the disk when it returns.
"""

import contextlib
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from nextshot.adapters.journal.entries import Command, Entry
from nextshot.adapters.journal.layout import Row, connect, decode_entry, marks, read_meta, read_page
from nextshot.adapters.journal.records import Outcome, Record, sort_out
from nextshot.adapters.journal.state_folder import StorageError, journal_path
from nextshot.algorithms.errors import InputError

_PRUNE_ROWS = 20_000


class Checkpoint(NamedTuple):
    """The belief after the entry at `position`, which leaves out `skipped` measurements."""

    position: int
    skipped: int
    fingerprint: str
    snapshot: bytes | None  # None if it is damaged


class Journal:
    """Safe to share between threads. Methods raise StorageError, and try afresh the next time."""

    def __init__(self, path: Path, seed: int, *, replace_seed: bool = False) -> None:
        """Open or create. `seed` is stored if there is none yet, or with `replace_seed`."""
        self.path = path
        self.failure: str | None = None
        self._lock = threading.Lock()
        self._closed = self._write_failed = False
        self._database: sqlite3.Connection | None = None
        self._newest: list[Row] = []  # saves a closed loop from asking for what it just wrote
        try:
            self._database = database = connect(path, "rwc")
            stored = read_meta(database, "seed")
            self.seed: int = seed if stored is None or replace_seed else stored
            if self.seed != stored:
                database.execute("REPLACE INTO meta VALUES ('seed', ?)", (seed,))
            self.pruned: int = read_meta(database, "pruned") or 0
            newest = "SELECT id, arrived FROM entries ORDER BY id DESC LIMIT 1"
            position, arrived = database.execute(newest).fetchone() or (0, None)
        except sqlite3.Error as error:
            self.close()
            if isinstance(error, sqlite3.OperationalError):
                raise StorageError(f"cannot open the journal {path}: {error}") from None
            raise _damaged(path, error) from None
        self.last: int = position
        self.last_arrived: float | None = arrived

    def append(self, records: Sequence[Record]) -> list[Outcome]:
        """Store those of the records that are new: all of them, or on an error none."""
        with self._using(write=True) as database:
            try:
                self._insert(database, records)
            except sqlite3.IntegrityError:
                outcomes = sort_out(database, records)
                pairs = zip(records, outcomes, strict=True)
                self._insert(database, [each for each, outcome in pairs if outcome == "accepted"])
                return outcomes
            return ["accepted"] * len(records)

    def read(self, after: int) -> list[tuple[int, Entry | None]]:
        """The next few entries, with their positions; None stands for a damaged one."""
        rows = self._newest
        if not rows or rows[0][0] != after + 1:
            with self._using() as database:
                rows = read_page(database, after, self.last)
        return [(row[0], decode_entry(row)) for row in rows]

    def recent(self, count: int) -> list[Entry]:
        """The newest entries since the last reset, oldest first; fewer if they are long traces."""
        reset, _ = self.last_command(("reset",), self.last)
        with self._using() as database:
            rows = read_page(database, reset, self.last, count, newest_first=True)
        return [entry for row in reversed(rows) if (entry := decode_entry(row))]

    def last_command(self, among: Sequence[Command], until: int) -> tuple[int, Command | None]:
        """The position and name of the latest such command, or 0 and None."""
        with self._using() as database:
            found = database.execute(
                "SELECT id, command FROM entries INDEXED BY commands WHERE command IS NOT NULL "
                f"AND id <= ? AND command IN ({marks(among)}) ORDER BY id DESC LIMIT 1",
                (until, *among),
            ).fetchone()
        return (found[0], found[1]) if found else (0, None)

    def checkpoints(self) -> list[Checkpoint]:
        """Newest first."""
        with self._using() as database:
            return _checkpoints(database)

    def exchange(self, key: Literal["fixed"], text: str) -> str | None:
        """Store a note, and return the one that it replaces."""
        with self._using() as database:
            row = database.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            if row != (text,):
                database.execute("REPLACE INTO meta VALUES (?, ?)", (key, text))
        return str(row[0]) if row else None

    def save(self, checkpoint: Checkpoint) -> None:
        """Store a checkpoint, and keep the one before it to fall back on."""
        row = (*checkpoint, _checksum(checkpoint))
        with self._using(write=True) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM checkpoints WHERE id < (SELECT max(id) FROM checkpoints)")
            database.execute("INSERT INTO checkpoints VALUES (NULL, ?, ?, ?, ?, ?)", row)
            database.execute("COMMIT")

    def prune(self, before: float) -> None:
        """Delete some measurements that arrived before that time and that both checkpoints hold."""
        with self._using() as database:
            (until,) = database.execute(
                "SELECT max(id) FROM entries WHERE id > ?1 AND id <= ?1 + ?2 AND arrived < ?3 "
                "AND id < (SELECT min(position) FROM checkpoints)",
                (self.pruned, _PRUNE_ROWS, before),
            ).fetchone()
            if until is not None:
                database.execute("BEGIN IMMEDIATE")
                database.execute(
                    "DELETE FROM entries WHERE id > ? AND id <= ? AND command IS NULL",
                    (self.pruned, until),
                )
                database.execute("REPLACE INTO meta VALUES ('pruned', ?)", (until,))
                database.execute("COMMIT")
                self.pruned = until

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._disconnect()

    @contextlib.contextmanager
    def _using(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._closed:
                raise StorageError(f"the journal {self.path} is closed")
            try:
                if write:
                    self.path.stat()  # SQLite would go on writing to a file that was deleted
                if self._database is None:
                    self._database = connect(self.path, "rw")
                    self._undo_failed_append(self._database)
                yield self._database
            except (sqlite3.Error, OSError) as error:
                self._disconnect()
                self.failure = f"the journal {self.path} is failing: {error}"
                self._write_failed |= write
                raise StorageError(self.failure) from None
            if write or not self._write_failed:
                self.failure, self._write_failed = None, False

    def _undo_failed_append(self, database: sqlite3.Connection) -> None:
        # A write that was reported as failed may still have landed, and is about to be retried.
        if database.execute("SELECT 1 FROM entries WHERE id > ?", (self.last,)).fetchone():
            database.execute("DELETE FROM entries WHERE id > ?", (self.last,))

    def _disconnect(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
            self._database = None

    def _insert(self, database: sqlite3.Connection, records: Sequence[Record]) -> None:
        if not records:
            return
        # One statement, as each costs a wait for the interpreter lock while a model is busy.
        values: list[object] = []
        rows: list[Row] = []
        for position, (arrived, run, seq, command, text) in enumerate(records, self.last + 1):
            values += (position, arrived, run or "", seq, command, text)
            rows.append((position, arrived, command, text))
        tuples = ",".join(["(?,?,?,?,?,?)"] * len(records))
        database.execute(f"INSERT INTO entries VALUES {tuples}", values)
        self._newest = rows if len(rows) == 1 else []
        self.last, self.last_arrived = rows[-1][:2]


def read_journal(state_dir: Path, stream: str, after: int = 0) -> tuple[int, Iterator[Entry]]:
    """A stream's seed, and its entries from a position to now. The daemon may be running."""
    path = journal_path(state_dir, stream)
    if not path.is_file():
        raise InputError(f"the stream {stream!r} has no journal yet: there is no {path}")
    with _reading(path) as database:
        seed = read_meta(database, "seed")
        (last,) = database.execute("SELECT coalesce(max(id), 0) FROM entries").fetchone()
    if seed is None:
        raise InputError(f"the stream {stream!r} has no journal yet: {path} is empty")
    return seed, _entries(path, after, last)


def read_checkpoints(state_dir: Path, stream: str) -> list[Checkpoint]:
    """Newest first."""
    with _reading(journal_path(state_dir, stream)) as database:
        return _checkpoints(database)


def _checkpoints(database: sqlite3.Connection) -> list[Checkpoint]:
    rows = database.execute(
        "SELECT position, skipped, fingerprint, CAST(snapshot AS BLOB), checksum "
        "FROM checkpoints ORDER BY id DESC"
    ).fetchall()
    stored = [(Checkpoint(*row[:4]), row[4]) for row in rows]
    return [
        each if _checksum(each) == checksum else each._replace(snapshot=None)
        for each, checksum in stored
    ]


def _entries(path: Path, position: int, last: int) -> Iterator[Entry]:
    # Page by page, because one long read would keep the daemon's write-ahead log from shrinking.
    with _reading(path) as database:
        while rows := read_page(database, position, last):
            for row in rows:
                if (entry := decode_entry(row)) is None:
                    raise InputError(f"entry {row[0]} of the journal {path} is damaged")
                yield entry
            position = rows[-1][0]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with contextlib.closing(connect(path, "ro")) as database:
            yield database
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot read the journal {path}: {error}") from None
    except sqlite3.Error as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"the journal {path} is damaged ({error}); restore it from a backup, "
        "or move it away to start the stream afresh"
    )


def _checksum(checkpoint: Checkpoint) -> int:
    return zlib.crc32(checkpoint.snapshot or b"", zlib.crc32(repr(checkpoint[:3]).encode()))
