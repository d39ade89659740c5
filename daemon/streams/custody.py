"""A stream's hold on its journal. Whatever is wrong with the file stays with that stream."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nextshot.adapters.journal.amendments import Amendments
from nextshot.adapters.journal.context import Context, has_context
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.journal.state_folder import (
    DamageError,
    StorageError,
    hold_lock,
    journal_path,
    lock_path,
)
from nextshot.adapters.journal.store import Journal
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Caution
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.config_edits import note_edits


class Contents(NamedTuple):
    """What a stream needs to know of a journal that has just been opened."""

    journal: Journal | None
    last: int
    amendments: Amendments
    newest: str | None  # measurement, since the last reset
    refitted: Caution | None
    report: Entry | None = None  # the newest that says where the instrument stands


class Custody:
    """A damaged journal is let go of, for `nextshot repair`, and opened again once it changes."""

    def __init__(self, folder: Path, name: str, prior: Estimator) -> None:
        self._folder, self._name, self._lock_name = folder, name, f"{name}.lock"
        self._prior, self._log = prior, ThrottledLog(stream=name)
        self._context = Context.of(prior.config)
        self.journal: Journal | None = None
        self._held = contextlib.ExitStack()
        self._trouble = ""
        self._damaged_file: tuple[int, ...] | None = None

    @property
    def failure(self) -> str | None:
        return journal.failure if (journal := self.journal) else self._trouble

    def open(self) -> None:
        """Raises InputError if the journal is another daemon's, or another release's."""
        path, seeded = journal_path(self._folder, self._name), self._prior.config.seed is not None
        try:
            with contextlib.ExitStack() as attempt:
                attempt.enter_context(hold_lock(self._folder, self._lock_name))
                journal = Journal(path, self._prior.seed, replace_seed=seeded)
                attempt.callback(journal.close)
                self._held, self.journal = attempt.pop_all(), journal
        except StorageError as error:
            self._let_go(str(error), isinstance(error, DamageError))

    def contents(self) -> Contents:
        """Not at the same time as `append`. A journal that cannot be read is let go of."""
        try:
            if journal := self.journal:
                self._note_repair(journal)
                amendments, refitted = journal.amendments(journal.last), self._note_config(journal)
                newest = journal.newest_measurement(amendments.reset)
                report = journal.last_report()
                return Contents(journal, journal.last, amendments, newest, refitted, report)
        except StorageError as error:
            self._let_go(str(error), isinstance(error, DamageError))
        return Contents(None, 0, Amendments(), None, None)

    def reconfigure(self, prior: Estimator) -> Caution | None:
        self._prior = prior
        self._context = Context.of(prior.config)
        return self._note_config(journal) if (journal := self.journal) else None

    def append(self, records: Sequence[Record]) -> list[Outcome]:
        """A measurement that has no context yet gets that of the present config."""
        if (journal := self.journal) is None:
            raise StorageError(self._trouble)
        return journal.append(list(map(self._with_context, records)))

    def tend(self) -> None:
        """Not at the same time as `append`."""
        try:
            if (journal := self.journal) is None:
                if self._damaged_file is None or self._damaged_file != self._file():
                    self.open()
            elif journal.damaged:
                self._let_go(journal.failure or f"the journal {journal.path} is damaged", True)
            else:
                self._keep_in_place(journal)
        except (StorageError, InputError, OSError) as error:
            self._log("error", "journal failing", reason=str(error))

    def close(self) -> None:
        self._held.close()

    def _with_context(self, record: Record) -> Record:
        text = record.measurement
        if record.command or text is None or has_context(text):
            return record
        return record._replace(measurement=self._context.added_to(text))

    def _note_repair(self, journal: Journal) -> None:
        """A repair may have lost the last entries, so the position counts as unknown."""
        if journal.note("repaired"):
            if self._prior.uses_position:
                journal.append([Record(time.time(), None, None, "moved", "{}")])
            journal.exchange("repaired", "")

    def _note_config(self, journal: Journal) -> Caution | None:
        with contextlib.suppress(StorageError):
            if self._prior.config.seed not in (None, journal.seed):
                journal.reseed(self._prior.seed)
            return note_edits(self._prior.config, journal, self._log)
        return None

    def _keep_in_place(self, journal: Journal) -> None:
        if not lock_path(self._folder, self._lock_name).exists():
            self._held.enter_context(hold_lock(self._folder, self._lock_name))
        if not journal.is_in_place:
            journal.put_back()
            self._log("warning", "journal written again", reason=f"{journal.path} had gone")
        elif journal.failure:
            journal.probe()

    def _let_go(self, trouble: str, damaged: bool) -> None:
        if trouble != self._trouble:
            self._log("error", "journal damaged" if damaged else "journal failing", reason=trouble)
        self._trouble, self.journal = trouble, None
        self._held.close()
        self._damaged_file = self._file() if damaged else None

    def _file(self) -> tuple[int, ...] | None:
        with contextlib.suppress(OSError):
            found = journal_path(self._folder, self._name).stat()
            return found.st_ino, found.st_size, found.st_mtime_ns
        return None
