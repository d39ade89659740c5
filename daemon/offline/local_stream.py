"""One stream in the caller's own thread, kept in a journal by the daemon's own code.

Its folder is a daemon's state folder in every way. A measurement is written first and then read
back into the belief, so a later call or a daemon that opens the folder has the very same belief.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nextshot.adapters.journal.context import Context
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.reading import StoredJournal
from nextshot.adapters.journal.records import Record
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.algorithms import chain
from nextshot.algorithms.belief.ageing import Ageing
from nextshot.algorithms.errors import InputError, MeasurementError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.standing import Standing
from nextshot.daemon.logs import Level
from nextshot.daemon.streams.arrival_clock import ArrivalClock
from nextshot.daemon.streams.custody import Custody
from nextshot.daemon.streams.follower import Follower


class LocalStream:
    """It holds the journal's lock until `close`. `note` hears of what a daemon would warn of.

    `recorded` counts the measurements that it has put on disk.
    """

    def __init__(
        self, folder: Path, name: str, prior: Estimator, note: Callable[[str], None]
    ) -> None:
        self._folder = folder
        self._name = name
        self._note = note
        self._noted: set[str] = set()
        self._fault: BaseException | None = None
        self._run = f"python-{secrets.token_hex(4)}"
        self.recorded = 0
        self._custody = Custody(folder, name, prior)
        self._custody.open()
        try:
            self._recover(prior)
        except BaseException:
            self.close()
            raise

    @property
    def estimator(self) -> Estimator:
        return self._follower.estimator

    def earlier(self) -> Iterator[Entry]:
        """The journal's entries, less the measurements that the belief does not hold."""
        for stored in StoredJournal(self._folder, self._name).entries():
            entry = stored.under(self.estimator.config)
            with contextlib.suppress(MeasurementError):
                if entry.measurement:
                    self.estimator.check(entry.measurement)
                if not (entry.retracted or entry.left_out):
                    yield entry

    def is_due(self) -> bool:
        """Whether drift since the last measurement has undone a goal that was met."""
        standing = Standing(
            state="done",
            message="",
            stop="goal",
            measured=self._follower.measured,
            quantities=Ageing(self.estimator.models).quantities(self.estimator.estimate()),
        )
        return standing.is_due(time.time())

    def record(self, measurement: Measurement) -> Entry:
        """Puts it on disk, and then into the belief. Whatever the model raises comes through."""
        self.estimator.check(measurement)
        seq = self.recorded + 1
        measurement = measurement.model_copy(update={"run": self._run, "seq": seq})
        arrived, step = self._clock.read()
        context = Context.of(self.estimator.config).model_copy(update={"clock_step": step})
        text = context.added_to(measurement.model_dump_json(exclude_none=True))
        record = Record(arrived, self._run, seq, None, text)
        try:
            self._custody.append([record])
        except StorageError:
            self._custody.tend()  # This writes a journal again if it has been deleted.
            self._custody.append([record])
        self.recorded = seq

        self._follower.step()
        if self._fault:
            raise self._fault
        if self._follower.checkpoint_due:
            self.checkpoint()
        return Entry(measurement, arrived=record.arrived)

    def checkpoint(self) -> None:
        """It only saves the next start some time, so a failure is no loss."""
        with contextlib.suppress(StorageError):
            if self._follower.unsaved:
                self._follower.save()

    def close(self) -> None:
        self._custody.close()

    def _recover(self, prior: Estimator) -> None:
        found = self._custody.contents()
        if found.journal is None:
            raise InputError(self._custody.failure)
        for origin in sorted(set(chain.origins(prior.config)) - set(found.amendments.taken)):
            raise InputError(
                f"the prior from {origin} is taken over only by a daemon; run one, or give that "
                "parameter a prior of its own"
            )
        self._clock = ArrivalClock(found.journal.last_arrived)
        if found.refitted:
            self._note(found.refitted.message)
        self._follower = follower = Follower(prior.config, found.journal, self._log, self._left_out)
        while not follower.loaded or follower.position < found.last:
            if follower.loaded:
                follower.step()
            else:
                follower.load()
        self._fault = None
        if follower.skipped:
            self._note(
                f"the estimate leaves out {follower.skipped:,} of the journal's measurements"
            )
        if follower.paused:
            self._note("the stream is paused, which holds for a daemon but not for this run")

    def _log(self, level: Level, event: str, **fields: Any) -> None:
        self._fault = fields.get("exc_info", self._fault)
        detail = fields.get("reason") or fields.get("action")
        if level == "warning" and event not in self._noted:
            self._noted.add(event)
            self._note(f"{event}: {detail}")

    def _left_out(self, position: int, measurement: Measurement, error: str) -> None:
        self._log("warning", "measurement left out", reason=f"the model failed with {error}")
