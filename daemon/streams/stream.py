"""One served stream. A measurement goes one way through it:

    event loop: parse, check  ->  recorder: journal  ->  worker process: update, design
    ->  event loop: answer

Views such as a dashboard read `config`, `estimate`, `design`, `timeline`, `state`, `backlog`,
`idle_seconds` and `problems()`, and await `recent` and `predict`. None of these changes the belief
or waits on the event loop.
"""

import asyncio
import contextlib
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nextshot.adapters.dashboard.timeline import Timeline
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.monitoring.metrics import Sample, StreamMeters, estimate_samples
from nextshot.adapters.mqtt.payloads import check_size, identify, parse_command, parse_measurement
from nextshot.adapters.mqtt.source import map_payload
from nextshot.adapters.mqtt.topics import Kind, stream_topic
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.design.reserve import Reserve
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Caution, Design, Estimate
from nextshot.daemon.logs import Level, ThrottledLog
from nextshot.daemon.streams.answers import Answers, Question
from nextshot.daemon.streams.arrival_clock import ArrivalClock
from nextshot.daemon.streams.custody import Custody
from nextshot.daemon.streams.fixed_values import note_fixed_values
from nextshot.daemon.streams.health_log import HealthLog
from nextshot.daemon.streams.pool import Pool
from nextshot.daemon.streams.recorder import Arrival, Recorder
from nextshot.daemon.workers.delegate import Delegate, State

Publish = Callable[[str, str, bool], None]  # topic, payload, retain

_STUCK_SECONDS = 30
_CONFLICT = (
    "seq: this run and seq are already in the journal with other content, which stands; "
    "an instrument that numbers from the start again needs a new run"
)


class Stream:
    """`close` lets go of its journal. Raises InputError if that is another daemon's."""

    def __init__(
        self,
        name: str,
        prior: Estimator,
        folder: Path,
        *,
        pool: Pool,
        keep_days: float | None,
        meters: StreamMeters,
        publish: Publish,
        state_changed: Callable[[], None],
    ) -> None:
        self.name, self.config = name, prior.config
        self.estimate: Estimate | None = None
        self.timeline = Timeline(self.config)
        self.predict_seconds = 0.0  # how long the last `predict` held up the updates
        self.state: State = "recovering"
        self._failure = ""
        self.intake = prior.intake
        self._check, self._meters = prior.check, meters
        self._publish, self._state_changed = publish, state_changed
        self._loop = asyncio.get_running_loop()
        self._log = ThrottledLog(stream=name)
        self._health_log = HealthLog(self._log)
        self._answers = Answers(prior, meters, self._send_design)
        self._custody = Custody(folder, name, prior, self._log)
        self._custody.open()
        self.recorder = Recorder(self._custody, pool, self._log, self._on_stored, self._on_change)
        self.inference = Delegate(name, self.config, keep_days, meters, self._log, self)
        self._take_up(*self._present_journal())

    @property
    def design(self) -> Design | None:
        return self._answers.design

    @property
    def backlog(self) -> int:
        stored = journal.last if (journal := self._journal) else 0
        return self.recorder.waiting + stored - self.inference.position

    @property
    def idle_seconds(self) -> float:
        return max(time.time() - self._last_measured, 0)

    def close(self) -> None:
        self._custody.close()

    def problems(self) -> list[str]:
        """What keeps the stream from answering a measurement."""
        recovering = self.state == "recovering" and f"recovering, {self.backlog} entries to go"
        found = [self._custody.failure, recovering, self._failure, self.inference.absence]
        for what, step in (("model", self.inference), ("disk", self.recorder.task)):
            if (seconds := step.busy_seconds) > _STUCK_SECONDS:
                found.append(f"the {what} has been at one step for {seconds:.0f} s")
        return [f"{self.name}: {problem}" for problem in found if problem]

    async def recent(self, count: int) -> list[Entry]:
        """Up to `count` of the newest entries since the last reset. May raise StorageError."""
        return await asyncio.to_thread(self._journal.recent, count) if self._journal else []

    async def predict(
        self, settings: Mapping[str, Sequence[float]], model: str | None = None
    ) -> dict[str, Curve]:
        """`Estimator.predict`, between two updates. RuntimeError if there is no answer.

        It waits as long as the model's current step takes, so give it a timeout.
        """
        asked = asyncio.run_coroutine_threadsafe(
            self.inference.predict(settings, model), self._loop
        )
        curves, self.predict_seconds = await asyncio.wrap_future(asked)
        return curves

    def samples(self) -> Iterator[Sample]:
        labels, estimate, design = {"stream": self.name}, self.estimate, self.design
        yield "stream_ready", labels, not self.problems()
        yield "journal_failing", labels, bool(self._custody.failure)
        yield "backlog", labels, self.backlog
        yield "skipped_measurements", labels, self.inference.skipped
        yield "last_measurement_age_seconds", labels, self.idle_seconds
        yield "paused", labels, bool(design and design.paused)
        yield "done", labels, bool(design and design.stop)
        if estimate is not None:
            yield from estimate_samples(self.name, estimate)

    # On the event loop.

    def receive_measurement(self, payload: bytes, retained: bool, foreign: bool = False) -> None:
        try:
            check_size(payload)
            found = map_payload(payload, self.config) if foreign else parse_measurement(payload)
            # A retained message comes again at each connection. Only its number can show that.
            if retained and (found.seq is None or not self._journal or self._journal.pruned):
                self._meters.outcomes["retained"].inc()
                self._log("info", "retained measurement ignored")
                return
            self._check(found)
            text = found.model_dump_json(exclude_none=True)
        except Exception as error:  # whatever a payload sets off, the connection must outlive it
            self._meters.outcomes["rejected"].inc()
            reason = str(error) if isinstance(error, InputError) else repr(error)
            self._reject(reason, **identify(payload))
            return
        self._last_measured = time.time()
        if not self.recorder.offer(Record(self._clock.now(), found.run, found.seq, None, text)):
            self._meters.outcomes["shed"].inc()
            self._log("error", "measurement shed", run=found.run, seq=found.seq)

    def receive_command(self, payload: bytes, retained: bool) -> None:
        if retained:
            self._log("warning", "retained command ignored")
            return
        try:
            order = parse_command(payload)
        except InputError as error:
            self._reject(str(error), **identify(payload))
            return
        record = Record(self._clock.now(), order.run, order.seq, order.command, None)
        if not self.recorder.offer(record):
            self._log("error", "command shed", command=order.command)

    def republish(self) -> None:
        """After a connection is made: the broker may have lost what it retained."""
        if self.design is not None:
            self._send_design(self.design)
        if self.estimate is not None:
            self._send("estimate", self.estimate.model_dump_json(exclude_none=True))

    def _reject(self, reason: str, **identity: Any) -> None:
        fields = {key: value for key, value in identity.items() if value is not None}
        self._log("warning", "rejected", reason=reason[:1000], **fields)
        self._send("rejected", json.dumps({"reason": reason[:1000], **fields}))

    def _send(self, kind: Kind, payload: str) -> None:
        self._publish(stream_topic(self.name, kind), payload, kind != "rejected")

    def _send_design(self, design: Design) -> None:
        self._send("design", design.model_dump_json(exclude_none=True))

    def _take_up(self, journal: Journal | None, last: int, refitted: Caution | None) -> None:
        self._journal, self._refitted = journal, refitted
        arrived = journal.last_arrived if journal else None
        self._clock, self._last_measured = (
            ArrivalClock(arrived),
            min(arrived or time.time(), time.time()),
        )
        self._answers.restart(last)
        self.inference.follow(journal, last)
        self.on_state("recovering" if journal else "failed", "")

    def _take_in(self, batch: list[Arrival], outcomes: list[Outcome], last: int, at: float) -> None:
        self.inference.notify(last)
        questions = []
        for (record, received), outcome in zip(batch, outcomes, strict=True):
            if outcome == "conflict":
                self._reject(_CONFLICT, run=record.run, seq=record.seq)
            else:
                questions.append(Question(last, record, received))
            if outcome == "accepted":
                self._answers.note(last, record)
            if outcome == "accepted" and record.command:
                self._log("info", "command", command=record.command)
                if record.command == "reset":
                    self._refitted = None
                    self.timeline.expect_reset(last)
        measured = Counter(
            x for (each, _), x in zip(batch, outcomes, strict=True) if each.measurement
        )
        for outcome, count in measured.items():
            self._meters.outcomes[outcome].inc(count)
        if questions:
            self._answers.expect(last, questions, at)

    # From the worker, on the event loop.

    def on_design(self, position: int, design: Design, paused: bool) -> None:
        if design.reason:
            self._log("warning", "paused", reason=design.reason)
        self._answers.offer(position, design, paused)

    def on_reserve(self, reserve: Reserve) -> None:
        self._answers.reserve = reserve

    def on_estimate(self, position: int, estimate: Estimate) -> None:
        estimate.health.warnings += filter(None, [self._refitted])
        self.estimate = estimate
        self.timeline.add(estimate, position, time.time())
        self._send("estimate", estimate.model_dump_json(exclude_none=True))
        self._health_log.update(estimate, self.design)

    def on_state(self, state: State, reason: str) -> None:
        if state == "ready" != self.state and self.design is not None:
            skipped = self.inference.skipped
            level: Level = "warning" if skipped else "info"
            self._log(level, "stream ready", count=self.design.count, skipped=skipped)
        self.state, self._failure = state, reason
        self._state_changed()

    def on_fault(self, run: str | None, seq: int | None, what: str) -> None:
        reason = f"the model {what}; this is in the journal, but not in the estimate"
        self._reject(reason, run=run, seq=seq)

    # In the recorder's turn, on another thread.

    def _on_stored(self, batch: list[Arrival], outcomes: list[Outcome]) -> None:
        assert self._custody.journal
        self._later(self._take_in, batch, outcomes, self._custody.journal.last, time.perf_counter())

    def _on_change(self) -> None:
        self._later(self._take_up, *self._present_journal())

    def _present_journal(self) -> tuple[Journal | None, int, Caution | None]:
        journal, refitted = self._custody.journal, None
        with contextlib.suppress(StorageError):
            refitted = note_fixed_values(self.config, journal) if journal else None
        return journal, journal.last if journal else 0, refitted

    def _later(self, call: Callable[..., None], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # a crawling disk may outlive the event loop
            self._loop.call_soon_threadsafe(call, *arguments)
