"""The thread that puts a stream's entries on disk, whatever its model is doing."""

import threading
import time
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue

from nextshot.adapters.journal import Journal, Outcome, Record
from nextshot.adapters.state_folder import StorageError
from nextshot.daemon.logs import ThrottledLog

MAX_WAITING_BYTES = 64 * 2**20
_RECORD_OVERHEAD_BYTES = 300
_BATCH_RECORDS = 250
_RETRY_SECONDS = 0.5

Arrival = tuple[Record, float]  # with the time.perf_counter() of its arrival


class Recorder:
    """Writes whatever has gathered as one transaction, and then calls `on_stored`.

    While the disk fails, entries wait in memory, up to a limit, and the write is retried.
    """

    def __init__(
        self,
        journal: Journal,
        log: ThrottledLog,
        on_stored: Callable[[list[Arrival], list[Outcome]], None],
    ) -> None:
        self._journal, self._log, self._on_stored = journal, log, on_stored
        self._waiting: deque[Arrival] = deque()
        # Each total has one thread that writes it, so neither needs a lock.
        self._bytes_in = self._bytes_out = 0
        self._wake: SimpleQueue[None] = SimpleQueue()
        self._stopping = False
        self.thread = threading.Thread(target=self._run, name="recorder", daemon=True)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def offer(self, record: Record) -> bool:
        """False if there is no room."""
        if self._bytes_in - self._bytes_out > MAX_WAITING_BYTES:
            return False
        self._bytes_in += _size(record)
        self._waiting.append((record, time.perf_counter()))
        if self._wake.empty():
            self._wake.put(None)
        return True

    def stop(self) -> None:
        """The thread ends once it has written what is waiting, or has failed to."""
        self._stopping = True
        self._wake.put(None)

    def _run(self) -> None:
        failing = False
        while self._waiting or not self._stopping:
            if not self._waiting:
                self._wake.get()
                continue
            batch = [self._waiting[at] for at in range(min(self.waiting, _BATCH_RECORDS))]
            last_try = self._stopping
            try:
                outcomes = self._journal.append([record for record, _ in batch])
            except StorageError as error:
                if not failing:
                    self._log("error", "journal failing", reason=str(error))
                if last_try:
                    return
                failing = True
                time.sleep(_RETRY_SECONDS)
                continue
            if failing:
                self._log("info", "journal recovered")
            failing = False
            self._on_stored(batch, outcomes)
            self._bytes_out += sum(_size(self._waiting.popleft()[0]) for _ in batch)


def _size(record: Record) -> int:
    return _RECORD_OVERHEAD_BYTES + len(record.measurement or "")
