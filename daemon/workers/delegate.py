"""A stream's inference, as the daemon sees it, in whichever worker it is.

The worker has one notice of new entries at a time, and asks for what that does not bring. So a
backlog waits on disk, and nothing piles up in front of a worker that hangs.

A worker that is up to date takes in the next measurement while it is being written. What it finds
is held back until the disk has the entry, so nothing is ever said of one that a crash could lose.
"""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, Literal, Protocol

from nextshot.adapters.dashboard.history import Figures
from nextshot.adapters.journal.layout import Row
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design.reserve import Reserve
from nextshot.algorithms.messages import Design, Estimate
from nextshot.daemon.logs import Level, ThrottledLog
from nextshot.daemon.streams.user_code import note_code
from nextshot.daemon.workers.activity import DRAWING, IDLE, THINKING
from nextshot.daemon.workers.process import WorkerProcess

State = Literal["recovering", "ready", "failed"]

_LONGEST_REST_SECONDS = 300.0
_PROGRESS_SECONDS = 6.0
_MOST_SETBACKS = 3  # workers lost with no design between, before the stream counts as failed
_NEVER_HELD = ("on_request", "on_log", "on_curves")  # none publishes the belief
_WRITE_SECONDS = 1.0  # that a checkpoint waits for its last entry to be written


class Listener(Protocol):
    def on_design(self, position: int, design: Design, paused: bool) -> None: ...
    def on_reserve(self, reserve: Reserve) -> None: ...
    def on_sighting(self, position: int, at: float, count: int, figures: Figures) -> None: ...
    def on_estimate(
        self, position: int, estimate: Estimate, at: float | None, measured: float | None
    ) -> None: ...
    def on_state(self, state: State, reason: str) -> None: ...
    def on_fault(self, run: str | None, seq: int | None, what: str) -> None: ...


class Delegate:
    """For the event loop. The worker calls the methods that start with `on_`."""

    def __init__(
        self,
        name: str,
        keep_days: float | None,
        meters: StreamMeters,
        log: ThrottledLog,
        listener: Listener,
    ) -> None:
        self.name, self._keep_days = name, keep_days
        self._meters, self._log, self._listener = meters, log, listener
        self._journal: Journal | None = None
        self.worker: WorkerProcess | None = None
        self.slot = self.position = self.skipped = self._stored = self._announced = 0
        self.suspected = IDLE  # what it was doing when it lost a worker, until it is past that
        self.absence = ""  # why it is between workers
        self.used_at = self._rest_until = self._reported_at = -math.inf
        self._setbacks, self._has_designed, self._drawing_fault = 0, False, ""
        self._curves: deque[asyncio.Future[tuple[dict[str, Curve], float]]] = deque()
        self._errands: set[asyncio.Task[None]] = set()
        self._leaving_out = False
        self._held: deque[tuple[str, tuple[Any, ...]]] = deque()
        self._confirmed = asyncio.Event()  # the disk has all that the worker was given

    @property
    def wants_worker(self) -> bool:
        rested = time.monotonic() >= self._rest_until and not self._leaving_out
        return self._journal is not None and self.worker is None and rested

    @property
    def busy_seconds(self) -> float:
        worker = self.worker
        return worker.seconds(self.slot) if worker and self.is_at_work else 0.0

    @property
    def is_behind(self) -> bool:
        return self.position < self._stored

    @property
    def is_at_work(self) -> bool:
        return self.worker is not None and self.slot in self.worker.streams

    def configure(self, config: StreamConfig) -> None:
        """From the next `follow` on. The faults of the old config are not held against it."""
        self._config, self._code, self._rest_until = config, note_code(config), -math.inf
        self._setbacks, self._drawing_fault = 0, ""

    def follow(self, journal: Journal | None, stored: int) -> None:
        self.leave()
        self._journal, self._has_designed = journal, False
        self.position, self._stored = 0, stored

    def notify(self, stored: int) -> None:
        self._stored, self.used_at = stored, time.monotonic()
        if stored >= self._announced:
            self._confirmed.set()
        while self._held and self._confirmed.is_set():
            self.receive(*self._held.popleft())
        self._announce()

    def head_start(self, row: Row) -> None:
        """Of an entry that is about to be written."""
        if self.is_at_work and self.position == self._announced == self._stored == row[0] - 1:
            self._announced = row[0]
            self._confirmed.clear()
            self._send("notify", row[0], [row])

    def receive(self, method: str, arguments: tuple[Any, ...]) -> None:
        """From the worker."""
        if self._confirmed.is_set() or method in _NEVER_HELD:
            getattr(self, method)(*arguments)
        else:
            self._held.append((method, arguments))

    def join(self, worker: WorkerProcess) -> None:
        journal = self._journal
        assert journal
        self.leave()
        self.worker, self.slot, self._announced = worker, worker.admit(self), self._stored
        self._send("adopt", self._config, self._code, journal.seed, self._stored, journal.pruned)

    def leave(self) -> None:
        if self.worker and self.is_at_work:
            self.worker.dismiss(self.slot)
        self.worker = None
        self._held.clear()
        self._confirmed.set()
        while self._curves:
            self.on_curves(RuntimeError("the belief is being recovered"), 0.0)

    def stop(self) -> None:
        self._send("stop")

    def lose_worker(self, cause: str, doing: int) -> None:
        """One loss proves nothing: another stream, or the machine, may have caused it."""
        self.leave()
        self.absence = f"its worker {cause}, and is being replaced"
        if doing == DRAWING:
            self._drawing_fault = f"the model's worker {cause} while it drew this curve"
        elif doing > 0 and doing == self.suspected:
            self._setbacks, self._leaving_out = 0, True
            self._start(self._leave_out(doing, cause))
        elif doing != IDLE:
            self.suspected, self._setbacks = doing, self._setbacks + 1
            if self._setbacks >= _MOST_SETBACKS:
                rest = min(2.0 ** min(self._setbacks, 20), _LONGEST_REST_SECONDS)
                self._rest_until, self.absence = time.monotonic() + rest, ""
                step = "a design or an estimate" if doing == THINKING else "a measurement"
                reason = f"its worker {cause} over {step}; that is {self._setbacks} in a row"
                self.on_state("failed", reason)

    async def predict(
        self, settings: Mapping[str, Sequence[float]], model: str | None
    ) -> tuple[dict[str, Curve], float]:
        """The curves, and the seconds that they took."""
        if self._drawing_fault or self.worker is None:
            raise RuntimeError(self._drawing_fault or "the belief is being recovered")
        self._curves.append(asyncio.get_running_loop().create_future())
        self._send("predict", settings, model)
        return await self._curves[-1]

    def on_progress(self, position: int, skipped: int, update_seconds: list[float]) -> None:
        self.position, self.skipped = position, skipped
        for seconds in update_seconds:
            self._meters.update.observe(seconds)
        recovering = not self._has_designed and position < self._announced
        if recovering and time.monotonic() - self._reported_at > _PROGRESS_SECONDS:
            self._reported_at = time.monotonic()
            self._log("info", "recovering", entry=position, of=self._announced)
        self._announce()

    def on_design(self, position: int, design: Design, paused: bool) -> None:
        self._has_designed = True
        self._listener.on_design(position, design, paused)

    def on_reserve(self, reserve: Reserve) -> None:
        self._listener.on_reserve(reserve)

    def on_sighting(self, position: int, at: float, count: int, figures: Figures) -> None:
        self._listener.on_sighting(position, at, count, figures)

    def on_estimate(
        self, position: int, estimate: Estimate, at: float | None, measured: float | None
    ) -> None:
        """`at` is when the last entry arrived, if known, and `measured` the last measurement."""
        self._listener.on_estimate(position, estimate, at, measured)
        self.suspected, self._setbacks, self.absence = IDLE, 0, ""

    def on_state(self, state: State, reason: str) -> None:
        self.absence = ""
        self._listener.on_state(state, reason)

    def on_fault(self, run: str | None, seq: int | None, what: str) -> None:
        self._listener.on_fault(run, seq, what)

    def on_log(self, level: Level, event: str, fields: dict[str, Any]) -> None:
        self._meters.model_errors.inc(event == "model failed")
        self._log(level, event, **fields)

    def on_curves(self, curves: dict[str, Curve] | Exception, seconds: float) -> None:
        with contextlib.suppress(asyncio.InvalidStateError):  # its viewer has gone
            if isinstance(curves, Exception):
                self._curves.popleft().set_exception(curves)
            else:
                self._curves.popleft().set_result((curves, seconds))

    def on_request(self, method: str, arguments: tuple[Any, ...]) -> None:
        assert self._journal
        assert self.worker
        self._start(self._serve(self._journal, self.worker, self.slot, method, arguments))

    async def _serve(
        self, journal: Journal, worker: WorkerProcess, slot: int, method: str, given: Sequence[Any]
    ) -> None:
        try:
            if method == "save":
                await self._await_entry(journal, given[0].position)
            answer = await asyncio.to_thread(getattr(journal, method), *given)
            if method == "save" and self._keep_days is not None:
                await asyncio.to_thread(journal.prune, time.time() - self._keep_days * 86_400)
        except Exception as error:  # The worker waits for a reply, whatever has gone wrong.
            answer = self._as_storage_error(error)
        if (self.worker, self.slot) == (worker, slot):
            self._send("reply", answer)

    async def _await_entry(self, journal: Journal, position: int) -> None:
        """No checkpoint may be ahead: after a crash, another entry could get that position."""
        if position > journal.last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._confirmed.wait(), _WRITE_SECONDS)
        if position > journal.last:
            raise StorageError(f"entry {position} is not yet in {journal.path}")

    async def _leave_out(self, position: int, cause: str) -> None:
        what, run, seq = f"lost two workers over it; the second {cause}", None, None
        try:
            if journal := self._journal:
                await asyncio.to_thread(journal.leave_out, position, f"the model {what}")
                for _, entry in (await asyncio.to_thread(journal.read, position - 1))[:1]:
                    if entry and entry.measurement:
                        run, seq = entry.measurement.run, entry.measurement.seq
        except Exception as error:  # The stream gets no worker until this ends.
            self._log("error", "journal failing", reason=str(self._as_storage_error(error)))
        self._leaving_out = False
        self._meters.model_errors.inc()
        self._log("error", "measurement left out", entry=position, run=run, seq=seq, reason=what)
        self.on_fault(run, seq, what)

    def _as_storage_error(self, error: Exception) -> StorageError:
        """That is the one failure of a journal which a worker knows to try again after."""
        if isinstance(error, StorageError):
            return error
        self._log("error", "internal error", exc_info=error)
        return StorageError(f"the journal raised {error!r}")

    def _announce(self) -> None:
        if self.worker and self._journal and self.position >= self._announced < self._stored:
            self._send("notify", self._stored, self._journal.at_hand(self._announced))
            self._announced = self._stored

    def _send(self, method: str, *arguments: Any) -> None:
        if self.worker and self.is_at_work:
            self.worker.send(self.slot, method, *arguments)

    def _start(self, errand: Coroutine[Any, Any, None]) -> None:
        self._errands.add(task := asyncio.create_task(errand))
        task.add_done_callback(self._errands.discard)
