"""A stream's estimator, kept in step with its journal.

The belief is always what the entries up to `position` give, so a restart needs only the newest
checkpoint and the entries after it. Live measurements are read back from the journal too: there is
no second path that could give another result.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from nextshot.adapters.journal.amendments import Amendments
from nextshot.adapters.journal.checkpoints import Checkpoint
from nextshot.adapters.journal.entries import Command, Entry
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.algorithms.chain import with_taken
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Measurement
from nextshot.daemon.streams.fingerprints import fingerprint_of, fits

# A checkpoint is due after this much work, which is what a restart has to do again.
_WORK_SECONDS = 0.5
_CHECKPOINT_SECONDS = 30
# What a user's model function may raise without ending its stream.
MODEL_FAULTS = (Exception, SystemExit)


class Source(Protocol):
    """A `Journal`, here or in another process."""

    seed: int
    last: int
    pruned: int

    def read(self, after: int) -> list[tuple[int, Entry | None]]: ...
    def last_command(self, among: Sequence[Command], until: int) -> tuple[int, Command | None]: ...
    def amendments(self, until: int) -> Amendments: ...
    def last_measured(self, until: int) -> float | None: ...
    def checkpoints(self) -> list[Checkpoint]: ...
    def left_out(self, fingerprint: str) -> list[int]: ...
    def save(self, checkpoint: Checkpoint) -> None: ...


class Follower:
    """For one thread. `on_fault` hears of each measurement that makes the model throw.

    `mark` is given an entry's position while it is taken in, and afterwards what it returned.
    Amendments are read by `load`, so a new one, or a reset that voids a prior, needs another.
    """

    def __init__(
        self,
        config: StreamConfig,
        journal: Source,
        log: Callable[..., None],
        on_fault: Callable[[int, Measurement, str], None],
        mark: Callable[[int], int] = int,
    ) -> None:
        self._config = self._given = config.model_copy(update={"seed": journal.seed})
        self._fingerprint, self._amendments = "", Amendments()
        self._journal, self._log, self._on_fault, self._mark = journal, log, on_fault, mark
        self._estimator: Estimator | None = None
        self._ahead: deque[tuple[int, Entry | None]] = deque()
        self._faulty: set[int] = set()
        self._saved_position, self._saved_at, self._work = 0, -float("inf"), 0.0
        self._has_old_fingerprint = False  # It fits, but would miss the next edit of a helper.
        self.position = self.skipped = 0
        self.paused = False
        self.arrived: float | None = None  # of the last entry that was stepped over
        self.measured: float | None = None  # of the last measurement in the belief

    @property
    def loaded(self) -> bool:
        return self._estimator is not None

    @property
    def estimator(self) -> Estimator:
        if self._estimator is None:
            raise RuntimeError("the belief is being recovered")
        return self._estimator

    def load(self) -> None:
        """Go to the newest sound checkpoint, or else to the prior, as of the last reset."""
        self._amendments = amendments = self._journal.amendments(self._journal.last)
        self._config, reset = with_taken(self._given, amendments.taken), amendments.reset
        prior = Estimator(self._config)  # which imports the modules for the fingerprint
        self._fingerprint = fingerprint_of(self._config, amendments.fingerprint)
        self._faulty.update(self._journal.left_out(fingerprint_of(self._given)))
        self._has_old_fingerprint = False
        estimator, position, skipped = self._restore(reset) or (prior, reset, 0)
        if position < self._journal.pruned:
            self._log(
                "warning",
                "history incomplete",
                reason="keep_days has deleted older measurements, so the belief is without them",
            )
        _, command = self._journal.last_command(("pause", "resume"), position)
        estimator.prior_time = amendments.taken_at
        if (report := amendments.report_before_reset) and not estimator.has_position:
            estimator.stands_at(report.whereabouts(self._config))
        self.measured = self._journal.last_measured(position) if estimator.count else None
        self._estimator, self.position, self.skipped = estimator, position, skipped
        self._saved_position, self.paused = position, command == "pause"
        self._ahead.clear()

    def step(self, after_each: Callable[[int], object] | None = None) -> list[float]:
        """Take in the next entry. After a fault in the model, `load` is needed again.

        Returns the seconds that the update took, if there was one. `after_each` is as for
        `Estimator.absorb`.
        """
        if not self._ahead:
            self._ahead.extend(self._journal.read(self.position))
        (position, entry), seconds = self._ahead.popleft(), []
        if entry is not None:
            entry = self._amendments.amended(position, entry).under(self._config)
            self.arrived = entry.arrived
        if entry is None:
            self._skip(position, "the entry is damaged")
            self.estimator.stands_at({})
        elif position in self._faulty and not entry.retracted:
            self.skipped += 1
            replace(entry, left_out="the model failed").apply(self.estimator)
            self._work += _WORK_SECONDS  # save at once, so that the next fault need not come here
        elif entry.left_out and not entry.retracted:
            self._skip(position, entry.left_out)
            entry.apply(self.estimator)
        else:
            seconds = [self._apply(position, entry, after_each)] * (entry.command is None)
        if self.loaded:
            self.position = position
        return seconds

    @property
    def unsaved(self) -> bool:
        return self.loaded and (self.position != self._saved_position or self._has_old_fingerprint)

    @property
    def checkpoint_due(self) -> bool:
        overdue = time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS
        return self.unsaved and (self._work >= _WORK_SECONDS or overdue)

    def save(self) -> None:
        self._saved_at, self._work = time.monotonic(), 0.0
        snapshot = self.estimator.snapshot()
        self._journal.save(Checkpoint(self.position, self.skipped, self._fingerprint, snapshot))
        self._saved_position = self.position
        self._has_old_fingerprint = False
        self._faulty = {position for position in self._faulty if position > self.position}

    def _apply(
        self, position: int, entry: Entry, after_each: Callable[[int], object] | None
    ) -> float:
        def after_reading(index: int) -> None:
            self._mark(position)  # Each is a step, or a long block would be taken for a hang.
            if after_each:
                after_each(index)

        started, doing = time.perf_counter(), self._mark(position)
        try:
            count = self.estimator.count
            entry.apply(self.estimator, after_reading)
            self.measured = entry.arrived if self.estimator.count > count else self.measured
        except MeasurementError as error:
            self._skip(position, f"the config no longer allows it: {error}")
        except MODEL_FAULTS as error:
            # The update may be half done, so go back and come here again, leaving this one out.
            self._estimator = None
            self._faulty.add(position)
            self._log("error", "model failed", entry=position, exc_info=error)
            if entry.measurement is not None:
                self._on_fault(position, entry.measurement, repr(error)[:300])
        seconds = time.perf_counter() - started
        self._work += seconds
        self._mark(doing)
        if entry.command == "reset":
            self.skipped, self.measured = 0, None
            self._amendments.add(position, entry)
            self._fingerprint = fingerprint_of(self._config)
        elif entry.command in ("pause", "resume"):
            self.paused = entry.command == "pause"
        return seconds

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
            elif not fits(fingerprint, self._fingerprint):
                if self._amendments.fingerprint or self._amendments.taken:
                    self._log("info", "rebuilding", reason="its config or its entries have changed")
                else:
                    self._log("warning", "config changed", action="rebuilding from the journal")
                return None
            elif position >= reset:
                try:
                    restored = Estimator.restore(self._config, snapshot)
                except MODEL_FAULTS as error:
                    self._log("warning", "checkpoint unusable", reason=str(error))
                else:
                    self._has_old_fingerprint = fingerprint != self._fingerprint
                    return restored, position, skipped
        return None
