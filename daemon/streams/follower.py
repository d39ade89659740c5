"""A stream's estimator, kept in step with its journal.

The belief is always what the entries up to `position` give, so a restart needs only the newest
checkpoint and the entries after it. Live measurements are read back from the journal too: there is
no second path that could give another result.
"""

import contextlib
import hashlib
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.journal.store import Checkpoint, Journal
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Caution, Estimate, Measurement
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.fixed_values import note_fixed_values

# A checkpoint is due after this much work, which is what a restart has to do again.
_WORK_SECONDS = 0.5
_CHECKPOINT_SECONDS = 30
# What a user's model function may raise without ending its stream.
MODEL_FAULTS = (Exception, SystemExit)


class Follower:
    """For one thread. `on_fault` hears of each measurement that makes the model throw."""

    def __init__(
        self,
        config: StreamConfig,
        journal: Journal,
        meters: StreamMeters,
        log: ThrottledLog,
        on_fault: Callable[[int, Measurement, str], None],
    ) -> None:
        self._config = config.model_copy(update={"seed": journal.seed})
        self._fingerprint = fingerprint_of(self._config)
        self._journal, self._meters, self._log, self._on_fault = journal, meters, log, on_fault
        self._estimator: Estimator | None = None
        self._ahead: deque[tuple[int, Entry | None]] = deque()
        self._faulty: set[int] = set()
        self._saved_position, self._saved_at, self._work = 0, -float("inf"), 0.0
        self.position = self.skipped = 0
        self.paused = self._has_loaded = False
        self._refitted: Caution | None = None

    @property
    def loaded(self) -> bool:
        return self._estimator is not None

    @property
    def estimator(self) -> Estimator:
        if self._estimator is None:
            raise RuntimeError("the belief is being recovered")
        return self._estimator

    def estimate(self) -> Estimate:
        """The estimator's, with any doubt that only the journal knows of."""
        estimate = self.estimator.estimate()
        estimate.health.warnings += filter(None, [self._refitted])
        return estimate

    def load(self) -> None:
        """Go to the newest sound checkpoint, or else to the prior, as of the last reset."""
        reset, _ = self._journal.last_command(("reset",), self._journal.last)
        if not self._has_loaded:
            self._refitted, self._has_loaded = note_fixed_values(self._config, self._journal), True
        estimator, position, skipped = self._restore(reset) or (Estimator(self._config), reset, 0)
        if position < self._journal.pruned:
            self._log(
                "warning",
                "history incomplete",
                reason="keep_days has deleted older measurements, so the belief is without them",
            )
        _, command = self._journal.last_command(("pause", "resume"), position)
        self._estimator, self.position, self.skipped = estimator, position, skipped
        self._saved_position, self.paused = position, command == "pause"
        self._ahead.clear()

    def step(self) -> None:
        """Take in the next entry. After a fault in the model, `load` is needed again."""
        if not self._ahead:
            self._ahead.extend(self._journal.read(self.position))
        position, entry = self._ahead.popleft()
        if entry is None:
            self._skip(position, "the entry is damaged")
        elif position in self._faulty:
            self.skipped += 1
            self._work += _WORK_SECONDS  # save at once, so that the next fault need not come here
        else:
            self._apply(position, entry)
        if self.loaded:
            self.position = position

    @property
    def unsaved(self) -> bool:
        return self.loaded and self.position != self._saved_position

    @property
    def checkpoint_due(self) -> bool:
        overdue = time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS
        return self.unsaved and (self._work >= _WORK_SECONDS or overdue)

    def save(self) -> None:
        self._saved_at, self._work = time.monotonic(), 0.0
        snapshot = self.estimator.snapshot()
        self._journal.save(Checkpoint(self.position, self.skipped, self._fingerprint, snapshot))
        self._saved_position = self.position
        self._faulty = {position for position in self._faulty if position > self.position}

    def _apply(self, position: int, entry: Entry) -> None:
        started = time.perf_counter()
        try:
            entry.apply(self.estimator)
        except MeasurementError as error:
            self._skip(position, f"the config no longer allows it: {error}")
        except MODEL_FAULTS as error:
            # The update may be half done, so go back and come here again, leaving this one out.
            self._estimator = None
            self._faulty.add(position)
            self._meters.model_errors.inc()
            self._log("error", "model failed", entry=position, exc_info=error)
            if entry.measurement is not None:
                self._on_fault(position, entry.measurement, repr(error)[:300])
        seconds = time.perf_counter() - started
        self._work += seconds
        if entry.command is None:
            self._meters.update.observe(seconds)
        elif entry.command == "reset":
            self.skipped, self._refitted = 0, None
        else:
            self.paused = entry.command == "pause"

    def _skip(self, position: int, reason: str) -> None:
        self.skipped += 1
        self._log("warning", "measurement skipped", entry=position, reason=reason)

    def _restore(self, reset: int) -> tuple[Estimator, int, int] | None:
        try:
            checkpoints = self._journal.checkpoints()
        except StorageError as error:
            self._log("warning", "checkpoint unusable", reason=str(error))
            return None
        for position, skipped, fingerprint, snapshot in checkpoints:
            if snapshot is None or position > self._journal.last:
                self._log("warning", "checkpoint unusable", reason="it is damaged")
            elif fingerprint != self._fingerprint:
                self._log("warning", "config changed", action="rebuilding from the journal")
                return None
            elif position >= reset:
                try:
                    return Estimator.restore(self._config, snapshot), position, skipped
                except MODEL_FAULTS as error:
                    self._log("warning", "checkpoint unusable", reason=str(error))
        return None


def fingerprint_of(config: StreamConfig) -> str:
    """The config's own, and the source of each module that holds a user's code."""
    digest = hashlib.sha256(config.fingerprint().encode())
    for name in config.modules:
        if source := getattr(sys.modules.get(name), "__file__", None):
            with contextlib.suppress(OSError):
                digest.update(Path(source).read_bytes())
    return digest.hexdigest()
