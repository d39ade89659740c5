"""Puts a stream's entries on disk, whatever its model is doing."""

import time
from collections import deque
from collections.abc import Callable

from nextshot.adapters.journal.entries import AMENDING
from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.custody import Custody
from nextshot.daemon.streams.pool import Pool

MAX_WAITING_BYTES = 64 * 2**20
_RECORD_OVERHEAD_BYTES = 300
_BATCH_RECORDS = 500
_RETRY_SECONDS, _TEND_SECONDS = 0.5, 1.0

Arrival = tuple[Record, float]  # with the time.perf_counter() of its arrival


class Recorder:
    """Writes whatever has gathered as one transaction, and then calls `on_stored`.

    While the disk fails, entries wait in memory, up to a limit, and the write is retried.
    `on_change` is called when the journal has been let go of, or opened again.
    """

    def __init__(
        self,
        custody: Custody,
        pool: Pool,
        log: ThrottledLog,
        on_stored: Callable[[list[Arrival], list[Outcome]], None],
        on_change: Callable[[], None],
    ) -> None:
        self._custody, self._log, self._on_stored = custody, log, on_stored
        self._waiting: deque[Arrival] = deque()
        # Each total has one writer at a time, so neither needs a lock.
        self._bytes_in = self._bytes_out = 0
        self._stopping = self._failing = False
        self._on_change, self._tended_at = on_change, time.monotonic()
        self.task = pool.add(self._turn)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def offer(self, record: Record) -> bool:
        """False if there is no room."""
        if self._bytes_in - self._bytes_out > MAX_WAITING_BYTES:
            return False
        self._bytes_in += _size(record)
        self._waiting.append((record, time.perf_counter()))
        if not self._failing:
            self.task.wake()
        return True

    def stop(self) -> None:
        """Its task is done once it has written what is waiting, or has failed to."""
        self._stopping = True
        self.task.wake()

    def _turn(self) -> float | None:
        last_try = self._stopping
        if last_try or self._failing or time.monotonic() - self._tended_at >= _TEND_SECONDS:
            self._tended_at, journal = time.monotonic(), self._custody.journal
            self._custody.tend()
            if self._custody.journal is not journal:
                self._on_change()
        if not self._waiting:
            return None if last_try else _TEND_SECONDS
        batch = [self._waiting[at] for at in range(min(self.waiting, _BATCH_RECORDS))]
        # An amendment is judged by the entries before it, and so is written by itself.
        amending = (at for at, (record, _) in enumerate(batch) if record.command in AMENDING)
        batch = batch[: next(amending, len(batch)) or 1]
        try:
            outcomes = self._custody.append([record for record, _ in batch])
        except StorageError as error:
            if not self._failing:
                self._log("error", "journal failing", reason=str(error))
            self._failing = True
            return None if last_try else _RETRY_SECONDS
        if self._failing:
            self._log("info", "journal recovered")
        self._failing = False
        self._bytes_out += sum(_size(self._waiting.popleft()[0]) for _ in batch)
        self._on_stored(batch, outcomes)
        return 0 if self._waiting or last_try else _TEND_SECONDS


def _size(record: Record) -> int:
    return _RECORD_OVERHEAD_BYTES + len(record.measurement or "")
