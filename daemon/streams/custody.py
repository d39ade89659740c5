"""A stream's hold on its journal. Whatever is wrong with the file stays with that stream."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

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
from nextshot.daemon.logs import ThrottledLog


class Custody:
    """A damaged journal is let go of, for `nextshot repair`, and opened again once it changes."""

    def __init__(self, folder: Path, name: str, prior: Estimator, log: ThrottledLog) -> None:
        self._folder, self._name, self._lock_name = folder, name, f"{name}.lock"
        self._prior, self._log = prior, log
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

    def append(self, records: Sequence[Record]) -> list[Outcome]:
        if (journal := self.journal) is None:
            raise StorageError(self._trouble)
        return journal.append(records)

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
