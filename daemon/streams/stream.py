"""One served stream. A measurement goes one way through it:

    event loop: parse, check  ->  recorder: journal  ->  worker: update, design  ->  event loop

Views such as a dashboard read `config`, `estimate`, `design`, `timeline`, `state`, `backlog`,
`idle_seconds` and `problems()`, and await `recent` and `predict`. None of these changes the belief
or waits on the event loop.
"""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from nextshot.adapters.dashboard.timeline import Timeline
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.monitoring.metrics import Sample, StreamMeters, estimate_samples
from nextshot.adapters.mqtt.payloads import check_size, identify, parse_command, parse_measurement
from nextshot.adapters.mqtt.source import map_payload
from nextshot.adapters.mqtt.topics import Kind, stream_topic
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Ack, Design, Estimate, Measurement
from nextshot.daemon.logs import Level, ThrottledLog
from nextshot.daemon.streams.arrival_clock import ArrivalClock
from nextshot.daemon.streams.health_log import HealthLog
from nextshot.daemon.streams.pool import Pool
from nextshot.daemon.streams.recorder import Arrival, Recorder
from nextshot.daemon.streams.worker import Question, State, Worker

Publish = Callable[[str, str, bool], None]  # topic, payload, retain

_STUCK_SECONDS = 30
_CONFLICT = (
    "seq: this run and seq are already in the journal with other content, which stands; "
    "an instrument that numbers from the start again needs a new run"
)


class Stream:
    def __init__(
        self,
        name: str,
        prior: Estimator,
        journal: Journal,
        *,
        pool: Pool,
        keep_days: float | None,
        meters: StreamMeters,
        publish: Publish,
        state_changed: Callable[[], None],
    ) -> None:
        self.name, self.config = name, prior.config
        self.estimate: Estimate | None = None
        self.design: Design | None = None
        self.timeline = Timeline(self.config)
        self.predict_seconds = 0.0  # how long the last `predict` held up the updates
        self.state: State = "recovering"
        self._failure = ""
        self.intake = prior.intake
        self._check, self._journal, self._meters = prior.check, journal, meters
        self._publish, self._state_changed = publish, state_changed
        self._loop = asyncio.get_running_loop()
        self._log = ThrottledLog(stream=name)
        self._health_log = HealthLog(self._log)
        self._clock = ArrivalClock(journal.last_arrived)
        self._last_measured = min(journal.last_arrived or time.time(), time.time())
        self.recorder = Recorder(journal, pool, self._log, self._on_stored)
        self.worker = Worker(self.config, journal, pool, keep_days, meters, self._log, self)

    @property
    def backlog(self) -> int:
        return self.recorder.waiting + self._journal.last - self.worker.belief.position

    @property
    def idle_seconds(self) -> float:
        return max(time.time() - self._last_measured, 0)

    def problems(self) -> list[str]:
        """What keeps the stream from answering a measurement."""
        recovering = self.state == "recovering" and f"recovering, {self.backlog} entries to go"
        found = [self._journal.failure, recovering, self._failure]
        for what, task in (("model", self.worker.task), ("disk", self.recorder.task)):
            if (seconds := task.busy_seconds) > _STUCK_SECONDS:
                found.append(f"the {what} has been at one step for {seconds:.0f} s")
        return [f"{self.name}: {problem}" for problem in found if problem]

    async def recent(self, count: int) -> list[Entry]:
        """Up to `count` of the newest entries since the last reset. May raise StorageError."""
        return await asyncio.to_thread(self._journal.recent, count)

    async def predict(
        self, settings: Mapping[str, Sequence[float]], model: str | None = None
    ) -> dict[str, Curve]:
        """`Estimator.predict`, between two updates. RuntimeError while the belief is recovered.

        It waits as long as the model's current step takes, so give it a timeout.
        """

        def job(estimator: Estimator) -> dict[str, Curve]:
            started = time.perf_counter()
            curves = estimator.predict(settings, model)
            self.predict_seconds = time.perf_counter() - started
            return curves

        return await asyncio.wrap_future(self.worker.submit(job))

    def samples(self) -> Iterator[Sample]:
        labels, estimate, design = {"stream": self.name}, self.estimate, self.design
        yield "stream_ready", labels, not self.problems()
        yield "journal_failing", labels, self._journal.failure is not None
        yield "backlog", labels, self.backlog
        yield "skipped_measurements", labels, self.worker.belief.skipped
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
            if retained and (found.seq is None or self._journal.pruned):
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
            self._send("design", self.design.model_dump_json(exclude_none=True))
        if self.estimate is not None:
            self._send("estimate", self.estimate.model_dump_json(exclude_none=True))

    def _reject(self, reason: str, **identity: Any) -> None:
        fields = {key: value for key, value in identity.items() if value is not None}
        self._log("warning", "rejected", reason=reason[:1000], **fields)
        self._send("rejected", json.dumps({"reason": reason[:1000], **fields}))

    def _send(self, kind: Kind, payload: str) -> None:
        self._publish(stream_topic(self.name, kind), payload, kind != "rejected")

    def _send_designs(self, design: Design, acks: list[Ack]) -> None:
        for self.design in [design.model_copy(update={"ack": ack}) for ack in acks] or [design]:
            self._send("design", self.design.model_dump_json(exclude_none=True))

    def _send_estimate(self, estimate: Estimate, position: int) -> None:
        self.estimate = estimate
        self.timeline.add(estimate, position, time.time())
        self._send("estimate", estimate.model_dump_json(exclude_none=True))
        self._health_log.update(estimate, self.design)

    def _enter(self, state: State, reason: str) -> None:
        self.state, self._failure = state, reason
        if state == "ready" and self.design is not None:
            skipped = self.worker.belief.skipped
            level: Level = "warning" if skipped else "info"
            self._log(level, "stream ready", count=self.design.count, skipped=skipped)
        self._state_changed()

    # In the recorder's turn, on another thread.

    def _on_stored(self, batch: list[Arrival], outcomes: list[Outcome]) -> None:
        position, questions = self._journal.last, []
        tally = dict.fromkeys(outcomes, 0)
        for (record, received), outcome in zip(batch, outcomes, strict=True):
            if outcome == "conflict":
                self._later(self._reject, _CONFLICT, run=record.run, seq=record.seq)
            else:
                questions.append(Question(position, record.run, record.seq, received))
            if record.command is None:
                tally[outcome] += 1
            elif outcome == "accepted":
                self._log("info", "command", command=record.command)
                if record.command == "reset":
                    self.timeline.expect_reset(position)
        for outcome, count in tally.items():
            self._meters.outcomes[outcome].inc(count)
        self.worker.notify(position, questions)

    # In the worker's turn, on another thread.

    def on_design(self, design: Design, acks: list[Ack]) -> None:
        self._later(self._send_designs, design, acks)

    def on_estimate(self, estimate: Estimate) -> None:
        self._later(self._send_estimate, estimate, self.worker.belief.position)

    def on_state(self, state: State, reason: str) -> None:
        self._later(self._enter, state, reason)

    def on_fault(self, measurement: Measurement, error: str) -> None:
        reason = f"the model failed with {error}; this is in the journal, but not in the estimate"
        self._later(self._reject, reason, run=measurement.run, seq=measurement.seq)

    def _later(self, call: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(RuntimeError):  # a crawling model may outlive the event loop
            self._loop.call_soon_threadsafe(lambda: call(*arguments, **keywords))
