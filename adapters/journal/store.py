"""A stream's journal: every entry in order, and the latest checkpoints, in one SQLite file.

An entry's position is its row id: 1, 2, 3 and so on. A write has reached the disk when it returns.
"""

import contextlib
import json
import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from nextshot.adapters.journal import layout
from nextshot.adapters.journal.amendments import Amendments, select_amendments
from nextshot.adapters.journal.checkpoints import Checkpoint, insert_checkpoint, select_checkpoints
from nextshot.adapters.journal.entries import AMENDING, Command, Entry
from nextshot.adapters.journal.layout import Row, connect, decode_entry, marks, read_meta, read_page
from nextshot.adapters.journal.reading import StoredJournal
from nextshot.adapters.journal.records import Numbering, Outcome, Record, sort_out
from nextshot.adapters.journal.retention import Retention, delete_up_to
from nextshot.adapters.journal.state_folder import DamageError, StorageError

_AT_HAND_BYTES = 2**14

NoteKey = Literal["fixed", "left_out", "context", "repaired"]


class Journal:
    """Safe to share between threads. Methods raise StorageError, and try afresh the next time."""

    def __init__(self, path: Path, seed: int, *, replace_seed: bool = False) -> None:
        """Open or create. `seed` is stored if there is none yet, or with `replace_seed`."""
        self.path = path
        self.failure: str | None = None
        self.damaged = False
        self._lock = threading.Lock()
        self._closed = self._write_failed = False
        self._database: sqlite3.Connection | None = None
        self._newest: list[Row] = []
        self.numbering = Numbering()
        self._retention = Retention()
        self._version = 0  # The file is known to have this format, or a later one.
        try:
            if path.exists():
                layout.verify(path)
            else:
                with layout.drafting(path):
                    pass
            self._database = database = connect(path, "rwc")
            self._file = path.stat()
            stored = read_meta(database, "seed")
            self.seed: int = seed if stored is None or replace_seed else stored
            if self.seed != stored:
                database.execute("REPLACE INTO meta VALUES ('seed', ?)", (seed,))
            self.pruned: int = read_meta(database, "pruned") or 0
            self._fingerprint, self._left_out = layout.decode_left_out(_note(database, "left_out"))
            newest = "SELECT id, arrived FROM entries ORDER BY id DESC LIMIT 1"
            position, arrived = database.execute(newest).fetchone() or (0, None)
        except (sqlite3.Error, OSError) as error:
            self.close()
            raise layout.explain(path, error) from None
        self.last: int = max(position, self.pruned)
        self.last_arrived: float | None = arrived

    def append(self, records: Sequence[Record]) -> list[Outcome]:
        """Store those of the records that are new: all of them, or on an error none.

        An amendment must come by itself.
        """
        with self._using(write=True) as database:
            self.numbering.note(database, records)
            if records and records[0].command in AMENDING:
                return [self._amend(database, *records)]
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
        return [(row[0], decode_entry(row)) for row in self.rows(after)]

    def rows(self, after: int) -> list[Row]:
        """As `read`, not yet decoded."""
        with self._using() as database:
            return read_page(database, after, self.last)

    def at_hand(self, after: int) -> list[Row]:
        """As `rows`, if they have just been written and are few. It never waits."""
        rows = self._newest
        return rows if rows and rows[0][0] == after + 1 else []

    def recent(self, count: int) -> list[Entry]:
        """The newest entries since the last reset, oldest first; fewer if they are long traces."""
        with self._using() as database:
            amendments = select_amendments(database, self.last)
            rows = read_page(database, amendments.reset, self.last, count, newest_first=True)
        used = (row for row in reversed(rows) if row[0] not in self._left_out)
        entries = (amendments.amended(row[0], x) for row in used if (x := decode_entry(row)))
        return [entry for entry in entries if not entry.retracted]

    def amendments(self, until: int) -> Amendments:
        with self._using() as database:
            found = select_amendments(database, until)
            found.report_before_reset = layout.last_report(database, found.reset)
            return found

    def last_report(self) -> Entry | None:
        """The newest entry that says where the instrument stands."""
        with self._using() as database:
            return layout.last_report(database, self.last)

    def last_measured(self, until: int) -> float | None:
        """When the newest measurement up to there arrived, of those that are not retracted."""
        with self._using() as database:
            return select_amendments(database, self.last).last_kept(database, until)

    def newest_measurement(self, after: int) -> str | None:
        with self._using() as database:
            found = database.execute(
                "SELECT CAST(measurement AS BLOB) FROM entries WHERE id > ? AND command IS NULL "
                "ORDER BY id DESC LIMIT 1",
                (after,),
            ).fetchone()
        return bytes(found[0] or b"").decode(errors="replace") if found else None

    def reseed(self, seed: int) -> None:
        with self._using(write=True) as database:
            database.execute("REPLACE INTO meta VALUES ('seed', ?)", (seed,))
            self.seed = seed

    def left_out(self, fingerprint: str) -> list[int]:
        """The positions to leave out under this config. Any other config gets a fresh try."""
        if fingerprint != self._fingerprint:
            if self._left_out:
                self.exchange("left_out", "")
            self._fingerprint, self._left_out = fingerprint, {}
        return list(self._left_out)

    def leave_out(self, position: int, reason: str) -> None:
        """Under the config last given to `left_out`. It holds for now even if the disk fails."""
        self._left_out = self._left_out | {position: reason}
        self.exchange("left_out", json.dumps([self._fingerprint, list(self._left_out.items())]))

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
            return select_checkpoints(database)

    def note(self, key: NoteKey) -> str | None:
        with self._using() as database:
            return _note(database, key)

    def exchange(self, key: NoteKey, text: str) -> str | None:
        """Store a note, and return the one that it replaces."""
        with self._using() as database:
            if (former := _note(database, key)) != text:
                database.execute("REPLACE INTO meta VALUES (?, ?)", (key, text))
        return former

    def save(self, checkpoint: Checkpoint) -> None:
        """Store a checkpoint, and keep the one before it to fall back on."""
        with self._using(write=True) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM checkpoints WHERE id < (SELECT max(id) FROM checkpoints)")
            insert_checkpoint(database, checkpoint)
            database.execute("COMMIT")

    def prune(self, before: float) -> None:
        """Delete some measurements that arrived before that time and that both checkpoints hold."""
        with self._using() as database:
            until = self._retention.last_to_delete(database, self.pruned, before)
            if until is not None:
                database.execute("BEGIN IMMEDIATE")
                delete_up_to(database, until)
                database.execute("REPLACE INTO meta VALUES ('pruned', ?)", (until,))
                database.execute("COMMIT")
                self.pruned = until

    def probe(self) -> None:
        """Write something of no account, to learn whether the disk has recovered."""
        with self._using(write=True) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            database.execute(f"PRAGMA user_version = {version}")

    @property
    def is_in_place(self) -> bool:
        """SQLite would go on writing to a file that was deleted."""
        try:
            return os.path.samestat(self.path.stat(), self._file)
        except (FileNotFoundError, NotADirectoryError):
            return False

    def put_back(self) -> None:
        """Write the file again from the open one, after it was deleted or replaced."""
        with self._using() as database:
            if self.path.exists():
                self.path.rename(f"{self.path}.replaced-{self.path.stat().st_mtime_ns}")
            with layout.drafting(self.path) as draft:
                database.backup(draft)
                draft.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._disconnect()
            self._file, self._write_failed = self.path.stat(), False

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
                if write and not self.is_in_place:
                    raise FileNotFoundError("it has been deleted or moved")
                if self._database is None:
                    self._database = connect(self.path, "rw")
                    self._undo_failed_append(self._database)
                yield self._database
            except (sqlite3.Error, OSError) as error:
                with contextlib.suppress(OSError):
                    if self.is_in_place:  # or else this connection is all that is left of it
                        self._disconnect()
                fault = layout.explain(self.path, error)
                self.failure, self._write_failed = str(fault), self._write_failed or write
                self.damaged |= isinstance(fault, DamageError)
                raise fault from None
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

    def _amend(self, database: sqlite3.Connection, record: Record) -> Outcome:
        if (outcome := sort_out(database, [record])[0]) != "accepted":
            return outcome
        order = decode_entry((0, record.arrived, record.command, record.measurement))
        assert order
        if order.command != "prior" and not select_amendments(database, self.last).would_change(
            order, database
        ):
            return "void"
        self._insert(database, [record])
        return outcome

    def _insert(self, database: sqlite3.Connection, records: Sequence[Record]) -> None:
        if not records:
            return
        version = max(layout.version_for(each.command, each.measurement) for each in records)
        if version > self._version:
            layout.raise_version(database, version)
            self._version = version
        stored: list[tuple[object, ...]] = []
        rows: list[Row] = []
        for position, (arrived, run, seq, command, text) in enumerate(records, self.last + 1):
            stored.append((position, arrived, run or "", seq, command, text))
            rows.append((position, arrived, command, text))
        # Few statements, as each costs a wait for the interpreter lock while a model is busy.
        parts = layout.portions(stored)
        with database:  # which commits a transaction, or rolls it back on an error
            if len(parts) > 1:
                database.execute("BEGIN IMMEDIATE")
            for part in parts:
                tuples = ",".join(["(?,?,?,?,?,?)"] * len(part))
                values = [value for row in part for value in row]
                database.execute(f"INSERT INTO entries VALUES {tuples}", values)
        self._newest = rows if sum(len(row[3] or "") for row in rows) < _AT_HAND_BYTES else []
        self.last, self.last_arrived = rows[-1][:2]


def read_journal(state_dir: Path, stream: str, after: int = 0) -> tuple[int, Iterator[Entry]]:
    """A stream's seed, and its entries from a position to now. The daemon may be running."""
    stored = StoredJournal(state_dir, stream)
    if stored.damage:
        raise DamageError(stored.damage)
    return stored.seed, stored.entries(after)


def _note(database: sqlite3.Connection, key: str) -> str | None:
    row = database.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return str(row[0]) if row else None
