"""The owner of a stream's belief: it follows the journal, and answers with designs."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Ack, Design, Estimate, Measurement
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.follower import MODEL_FAULTS, Follower
from nextshot.daemon.streams.pool import Pool

State = Literal["recovering", "ready", "failed"]
Result = TypeVar("Result")

_ESTIMATE_SHARE = 0.2  # of the time at most, as an estimate may search while the instrument waits
_SLICE_SECONDS = 0.2
_ESTIMATE_SECONDS = 0.5
_BACKLOG_DESIGN_SECONDS = 1.0
_PROGRESS_SECONDS = 6.0
_RETRY_SECONDS = 1.0
_IDLE_SECONDS = 10.0
_NEWEST_ANSWERED = 64


class Question(NamedTuple):
    """An entry on disk whose sender waits for a design that takes in `position`."""

    position: int
    run: str | None
    seq: int | None
    received: float  # time.perf_counter()


class Listener(Protocol):
    """Called in the worker's turn, on a thread of the pool."""

    def on_design(self, design: Design, acks: list[Ack]) -> None: ...
    def on_estimate(self, estimate: Estimate) -> None: ...
    def on_state(self, state: State, reason: str) -> None: ...
    def on_fault(self, measurement: Measurement, error: str) -> None: ...


class Worker:
    def __init__(
        self,
        config: StreamConfig,
        journal: Journal,
        pool: Pool,
        keep_days: float | None,
        meters: StreamMeters,
        log: ThrottledLog,
        listener: Listener,
    ) -> None:
        self._journal, self._keep_days = journal, keep_days
        self._meters, self._log, self._listener = meters, log, listener
        self.belief = Follower(config, journal, meters, log, self._on_fault)
        self.task = pool.add(self._turn)
        self._questions: deque[Question] = deque(maxlen=_NEWEST_ANSWERED)
        self._jobs: deque[tuple[Callable[[Estimator], Any], Future[Any]]] = deque()
        self._stopping = False
        self._state: tuple[State, str] = ("recovering", "")
        # Nothing is published from a belief that is behind this entry: it would be stale.
        self._settled_at = journal.last
        # Not the journal's own count, or a design could go out before its `ack` is known.
        self._stored = journal.last
        self._design: Design | None = None
        self._design_position = self._estimate_position = -1
        self._designed_at = self._next_estimate = self._progress_at = -float("inf")

    def notify(self, stored: int, questions: list[Question]) -> None:
        """The journal has grown, or somebody has asked again."""
        self._questions.extend(questions)
        self._stored = stored
        self.task.wake()

    def submit(self, job: Callable[[Estimator], Result]) -> "Future[Result]":
        """Run `job` between two updates. It must leave the belief as it is."""
        future: Future[Result] = Future()
        self._jobs.append((job, future))
        self.task.wake()
        return future

    def stop(self) -> None:
        """Its task is done after one more turn, with a last estimate and checkpoint."""
        self._stopping = True
        self.task.wake()

    def _turn(self) -> float | None:
        last_turn, rest = self._stopping, _RETRY_SECONDS
        try:
            rest = self._work(last_turn)
        except StorageError as error:
            self._log("error", "journal failing", reason=str(error))
        except MODEL_FAULTS as error:
            self._meters.model_errors.inc()
            self._log("error", "model failed", exc_info=error)
            self._enter("failed", f"the model failed: {repr(error)[:300]}")
        self._run_jobs()
        return None if last_turn else rest

    def _work(self, last_turn: bool) -> float:
        """Do what is due, and return the seconds until more may be."""
        belief, target = self.belief, self._stored
        if not belief.loaded:
            belief.load()
        deadline = time.monotonic() + _SLICE_SECONDS
        while belief.loaded and belief.position < target and time.monotonic() < deadline:
            belief.step()
            if belief.checkpoint_due:
                break
        if not belief.loaded:
            return 0
        try:
            if belief.position < self._settled_at:
                self._report_progress()
            else:
                self._publish(caught_up=belief.position >= target, last_turn=last_turn)
        finally:
            if belief.checkpoint_due or (belief.unsaved and (last_turn or self._journal.failure)):
                self._save()
        if belief.position < self._stored:
            return 0
        if self._estimate_position != belief.position:
            return self._next_estimate - time.monotonic()
        return _RETRY_SECONDS if self._journal.failure else _IDLE_SECONDS

    def _publish(self, caught_up: bool, last_turn: bool) -> None:
        position = self.belief.position
        try:
            if caught_up or time.monotonic() - self._designed_at > _BACKLOG_DESIGN_SECONDS:
                self._answer()
        finally:
            due = last_turn or time.monotonic() >= self._next_estimate
            if due and self._estimate_position != position:
                started, self._estimate_position = time.monotonic(), -1
                self._next_estimate = started + _ESTIMATE_SECONDS
                self._listener.on_estimate(self.belief.estimate())
                self._estimate_position, took = position, time.monotonic() - started
                self._next_estimate = started + max(_ESTIMATE_SECONDS, took / _ESTIMATE_SHARE)
        if self._design_position == position and self._estimate_position >= 0:
            self._enter("ready")

    def _answer(self) -> None:
        belief = self.belief
        changed = self._design_position != belief.position
        if changed or self._design is None:
            self._design = belief.estimator.ask()
            if reason := self._design.reason:
                self._log("warning", "paused", reason=reason)
            if belief.paused:
                self._design = self._design.model_copy(update={"paused": True})
            self._design_position, self._designed_at = belief.position, time.monotonic()
        answered = []
        while self._questions and self._questions[0].position <= belief.position:
            answered.append(self._questions.popleft())
        # The recorder may have pushed the one just looked at off the end.
        answered = [each for each in answered if each.position <= belief.position]
        if changed or answered:
            acks = [Ack(run=each.run, seq=each.seq) for each in answered if each.seq is not None]
            self._listener.on_design(self._design, acks)
        for question in answered:
            self._meters.round_trip.observe(time.perf_counter() - question.received)

    def _save(self) -> None:
        try:
            self.belief.save()
            if self._keep_days is not None:
                self._journal.prune(time.time() - self._keep_days * 86_400)
        except StorageError as error:
            self._log("error", "checkpoint failed", reason=str(error))

    def _report_progress(self) -> None:
        if self._state[0] == "recovering" and (
            time.monotonic() - self._progress_at > _PROGRESS_SECONDS
        ):
            self._progress_at = time.monotonic()
            self._log("info", "recovering", entry=self.belief.position, of=self._settled_at)

    def _enter(self, state: State, reason: str = "") -> None:
        if (state, reason) != self._state:
            self._state = (state, reason)
            self._listener.on_state(state, reason)

    def _on_fault(self, position: int, measurement: Measurement, error: str) -> None:
        if position > self._settled_at:
            self._settled_at = position
            self._listener.on_fault(measurement, error)

    def _run_jobs(self) -> None:
        for _ in range(len(self._jobs)):
            job, future = self._jobs.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    if self.belief.position < self._settled_at:
                        raise RuntimeError("the belief is being recovered")
                    future.set_result(job(self.belief.estimator))
                except MODEL_FAULTS as error:
                    future.set_exception(
                        RuntimeError(error) if type(error) is SystemExit else error
                    )
