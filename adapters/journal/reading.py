"""A journal for those who only read it, while the daemon may be running."""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from nextshot.adapters.journal import layout
from nextshot.adapters.journal.amendments import Amendments, select_amendments
from nextshot.adapters.journal.checkpoints import Checkpoint, select_checkpoints
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.salvage import Salvage
from nextshot.adapters.journal.state_folder import DamageError, StorageError, journal_path
from nextshot.algorithms.errors import InputError


class StoredJournal:
    """As of now. It gives what it can of a damaged file, and needs no right to write.

    Once the entries have been gone through, `warnings` says what was missing.
    """

    def __init__(self, state_dir: Path, stream: str) -> None:
        self._path = path = journal_path(state_dir, stream)
        if not path.is_file():
            raise InputError(f"the stream {stream!r} has no journal yet: there is no {path}")
        self._salvage: Salvage | None = None
        self._unreadable: set[int] = set()
        self.damage: str | None = None
        meta: dict[str, Any]
        try:
            layout.verify(path)
            with self._connected() as database:
                meta = dict(database.execute("SELECT key, value FROM meta"))
                self.checkpoints: list[Checkpoint] = select_checkpoints(database)
                (self._last,) = database.execute("SELECT max(id) FROM entries").fetchone()
                self.amendments = select_amendments(database, self._last or 0)
        except StorageError as error:
            self.damage = str(error) if isinstance(error, DamageError) else None
            try:
                self._salvage = Salvage(path)
            except OSError as error:
                raise InputError(f"cannot read the journal {path}: {error.strerror}") from None
            meta, self.checkpoints = self._salvage.meta, self._salvage.checkpoints
            self.amendments = Amendments(self._salvaged(0))
        self.seed: int = meta.get("seed", 0)
        self.pruned = int(meta.get("pruned", 0))
        self._left_out = layout.decode_left_out(meta.get("left_out"))[1]

    def entries(self, after: int = 0) -> Iterator[Entry]:
        """As amended."""
        stored = self._salvaged(after) if self._salvage else self._selected(after)
        reasons = self._left_out
        noted = ((at, replace(x, left_out=reasons[at]) if at in reasons else x) for at, x in stored)
        return self.amendments.in_effect(noted, after)

    def warnings(self) -> list[str]:
        found = [self.damage] if self.damage else []
        if self._salvage:
            found += [f"lost: {each}" for each in self._salvage.losses()]
            found += [f"This has the entries that can be read. {self._salvage.ending}"] * bool(
                found
            )
        return found + [f"lost: entry {each:,} is damaged" for each in sorted(self._unreadable)]

    def _salvaged(self, after: int) -> Iterator[tuple[int, Entry]]:
        assert self._salvage
        return ((x.position, x.entry) for x in self._salvage.entries() if x.position > after)

    def _selected(self, position: int) -> Iterator[tuple[int, Entry]]:
        # Page by page, as one long read would keep the daemon's write-ahead log from shrinking.
        try:
            with self._connected() as database:
                while rows := layout.read_page(database, position, self._last or 0):
                    for row in rows:
                        if entry := layout.decode_entry(row):
                            yield row[0], entry
                        else:
                            self._unreadable.add(row[0])
                    position = rows[-1][0]
        except StorageError as error:
            raise InputError(str(error)) from None

    @contextlib.contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(layout.connect(self._path, "ro")) as database:
                yield database
        except sqlite3.Error as error:
            raise layout.explain(self._path, error) from None
