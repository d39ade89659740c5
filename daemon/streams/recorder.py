"""Puts a stream's entries on disk, whatever its model is doing."""

import math
import time
from collections import deque
from collections.abc import Callable

from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.journal.store import Journal
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.pool import Pool

MAX_WAITING_BYTES = 64 * 2**20
_RECORD_OVERHEAD_BYTES = 300
_BATCH_RECORDS = 500
_RETRY_SECONDS = 0.5

Arrival = tuple[Record, float]  # with the time.perf_counter() of its arrival


class Recorder:
    """Writes whatever has gathered as one transaction, and then calls `on_stored`.

    While the disk fails, entries wait in memory, up to a limit, and the write is retried.
    """

    def __init__(
        self,
        journal: Journal,
        pool: Pool,
        log: ThrottledLog,
        on_stored: Callable[[list[Arrival], list[Outcome]], None],
    ) -> None:
        self._journal, self._log, self._on_stored = journal, log, on_stored
        self._waiting: deque[Arrival] = deque()
        # Each total has one writer at a time, so neither needs a lock.
        self._bytes_in = self._bytes_out = 0
        self._stopping = self._failing = False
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
        if not self._waiting:
            return None if last_try else math.inf
        batch = [self._waiting[at] for at in range(min(self.waiting, _BATCH_RECORDS))]
        try:
            outcomes = self._journal.append([record for record, _ in batch])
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
        return 0 if self._waiting or last_try else math.inf


def _size(record: Record) -> int:
    return _RECORD_OVERHEAD_BYTES + len(record.measurement or "")
