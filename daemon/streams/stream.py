"""One served stream. A measurement goes one way through it:

    event loop: parse, check  ->  recorder: journal, and worker process: update, design
    ->  event loop: answer, once both are done

Views such as a dashboard read `config`, `estimate`, `design`, `bulletin`, `chronicle`, `state`,
`backlog`, `idle_seconds` and `problems()`, and await `recent` and `predict`. None of these changes
the belief or waits on the event loop.
"""

import asyncio
import contextlib
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nextshot.adapters.dashboard.history import Figures, History, Point
from nextshot.adapters.journal.entries import AMENDING, Details, Entry
from nextshot.adapters.journal.layout import decode_entry
from nextshot.adapters.journal.records import Outcome, Record
from nextshot.adapters.monitoring.metrics import Metrics, Sample, estimate_samples
from nextshot.adapters.mqtt.topics import Kind, stream_topic
from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.design.reserve import Reserve
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import SIMULATED_RUN, Design, Estimate
from nextshot.daemon.logs import Level, ThrottledLog
from nextshot.daemon.streams.answers import Answers, Question
from nextshot.daemon.streams.bulletin import Bulletin
from nextshot.daemon.streams.chronicle import Chronicle
from nextshot.daemon.streams.custody import Contents, Custody
from nextshot.daemon.streams.inheritance import Inheritance, LookUp
from nextshot.daemon.streams.pool import Pool
from nextshot.daemon.streams.reception import Reception
from nextshot.daemon.streams.recorder import Arrival, Recorder
from nextshot.daemon.streams.simulation import for_real_instruments
from nextshot.daemon.workers.delegate import Delegate, State

_STUCK_SECONDS = 30
_CONFLICT = (
    "seq: this run and seq are already in the journal with other content, which stands; "
    "an instrument that numbers from the start again needs a new run"
)
_VOID = {
    "retract": (
        "nothing to retract: no such measurement counts since the last reset; "
        "`nextshot retract --list` shows what there is"
    ),
    "restore": "nothing to undo: no such measurement is retracted since the last reset",
}


@dataclass(frozen=True)
class Surroundings:
    """What the streams of a daemon share."""

    pool: Pool
    keep_days: float | None
    metrics: Metrics
    history: History
    publish: Callable[[str, str, bool], None]  # topic, payload, retain
    state_changed: Callable[[], None]
    standing_of: LookUp
    standing_changed: Callable[[str], None]


class Stream:
    """`close` lets go of its journal. `era` goes up whenever the belief is made anew."""

    def __init__(
        self, name: str, prior: Estimator, custody: Custody, found: Contents, around: Surroundings
    ) -> None:
        self.name, self._custody, self._around = name, custody, around
        self.predict_seconds = 0.0  # how long the last `predict` held up the updates
        self.state: State = "recovering"
        self.era, self._failure, self._is_taking = 0, "", False
        self._loop, self._log = asyncio.get_running_loop(), ThrottledLog(stream=name)
        self._meters = meters = around.metrics.for_stream(name)
        self.chronicle = Chronicle(name, around.history)
        self.bulletin = Bulletin(self, self._log, self._send, around.standing_changed)
        self._answers = Answers(prior, meters, self._send_design)
        self.recorder = Recorder(custody, around.pool, self._log, self._on_stored, self._on_change)
        self.inference = Delegate(name, around.keep_days, meters, self._log, self)
        self.reception = Reception(
            prior,
            self.recorder,
            meters,
            self._log,
            self._reject,
            self.inference.head_start,
            self._answers.moved,
        )
        self._configure(prior)
        self._take_up(found)

    @property
    def design(self) -> Design | None:
        return self._answers.design

    @property
    def estimate(self) -> Estimate | None:
        return self.bulletin.estimate

    @property
    def awaited(self) -> list[str]:
        return self.inheritance.awaited(self.amendments.taken)

    @property
    def backlog(self) -> int:
        stored = journal.last if (journal := self._journal) else 0
        return self.recorder.waiting + stored - self.inference.position

    @property
    def idle_seconds(self) -> float:
        return self.reception.idle_seconds

    def close(self) -> None:
        self.chronicle.mark_rejections()
        self._custody.close()

    def retire(self) -> None:
        """While the daemon goes on, once the recorder has stopped."""
        if lost := self.recorder.waiting:
            self._log("error", "measurement shed", count=lost, reason="its stream was removed")
        self.inference.follow(None, 0)
        count, reason = self.design.count if self.design else 0, "it was removed from the config"
        self._send_design(Design(settings={}, count=count, paused=True, reason=reason))
        self._send("standing", "")  # which clears the retained one
        self._around = replace(self._around, publish=lambda *_: None)
        self.close()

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
        stored = await asyncio.to_thread(self._journal.recent, count) if self._journal else []
        entries = (each.under(self.config) for each in stored)
        return [each for each in entries if not each.left_out]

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

    def republish(self) -> None:
        """After a connection is made: the broker may have lost what it retained."""
        if self.design is not None:
            self._send_design(self.design)
        self.bulletin.republish()

    async def reconfigure(self, prior: Estimator) -> None:
        refitted = await asyncio.to_thread(self._custody.reconfigure, prior)
        self._configure(prior)
        self.chronicle.mark("reload", "The config was changed.")
        self._rebuild()
        if refitted:
            self.bulletin.caution("refitted", refitted)

    def look_upstream(self) -> None:
        """Take over the results that have become ready, and judge those that were taken."""
        if self._journal is None:  # which may well hold a prior
            return
        taken = self.amendments.taken
        self.bulletin.caution("stale", self.inheritance.staleness(taken))
        takes_simulated = self.reception.last_kind.kind in (None, "simulated")
        priors = self.inheritance.on_offer(taken, time.time(), takes_simulated)
        if priors and not self._is_taking:
            simulated = self.inheritance.is_simulated(priors)
            run = SIMULATED_RUN if simulated else None
            offer = Details(priors=dict(priors), simulated=simulated or None)
            details = offer.model_dump_json(exclude_none=True)
            self._is_taking = self.reception.offer(run, None, "prior", details)

    def _configure(self, prior: Estimator) -> None:
        self._prior, self.config, self.intake = prior, prior.config, prior.intake
        self.inheritance = Inheritance(self.config, self._around.standing_of)
        self.reception.configure(prior)
        self.inference.configure(self.config)

    def _take_up(self, found: Contents) -> None:
        self._journal, self.amendments, self._stored = found.journal, found.amendments, found.last
        self._is_taking = False
        self.reception.take_up(found.journal, found.newest, found.amendments.has_simulated_prior)
        self._answers.restart(found.last, found.report)
        if found.journal:
            self._around.history.cut(self.name, found.last)
        self._rebuild()
        self.bulletin.caution("refitted", found.refitted)

    def _rebuild(self) -> None:
        """From the journal. A stream that was answering goes on with stand-ins meanwhile."""
        self.era += 1
        self.bulletin.clear(self._prior)
        self.inference.follow(self._journal, self._stored)
        self._hold(lift=False)
        if not (self._answers.bridge(self._prior) and self.state == "ready"):
            self.on_state("recovering" if self._journal else "failed", "")

    def _hold(self, lift: bool) -> None:
        if awaited := self.awaited:
            self._answers.hold(f"it waits for {' and '.join(awaited)} to finish")
        elif lift:
            self._answers.hold(None)

    def _reject(self, reason: str, is_measurement: bool = True, **identity: Any) -> None:
        fields = {key: value for key, value in identity.items() if value is not None}
        self._log("warning", "rejected", reason=reason[:1000], **fields)
        self._send("rejected", json.dumps({"reason": reason[:1000], **fields}), retain=False)
        if is_measurement:
            self.chronicle.reject(reason[:1000], fields)
            self.bulletin.refresh()

    def _send(self, kind: Kind, payload: str, retain: bool = True) -> None:
        self._around.publish(stream_topic(self.name, kind), payload, retain)

    def _send_design(self, design: Design) -> None:
        design = for_real_instruments(design, self._prior.limits_use_readings)
        self._send("design", design.model_dump_json(exclude_none=True))

    def _take_in(self, batch: list[Arrival], outcomes: list[Outcome], last: int) -> None:
        position, self._stored = last - outcomes.count("accepted"), last
        questions, is_amended, measured = [], False, Counter[Outcome]()
        for (record, received), outcome in zip(batch, outcomes, strict=True):
            self.reception.last_kind.written(record, outcome == "accepted")
            if outcome in ("conflict", "void"):
                self.reception.note_conflict(record)
                reason = _CONFLICT if outcome == "conflict" else _VOID[record.command or ""]
                self._reject(reason, not record.command, run=record.run, seq=record.seq)
            else:
                questions.append(Question(last, record, received))
            if outcome == "accepted":
                position += 1
                self._answers.note(position, record)
                is_amended |= self._note(position, record)
            if not record.command:
                measured[outcome] += 1
        if is_amended:
            self._rebuild()
        for outcome, count in measured.items():
            self._meters.outcomes[outcome].inc(count)
        if questions:
            self._answers.expect(last, questions)
        self.inference.notify(last)

    def _note(self, position: int, record: Record) -> bool:
        """Whether the entry makes it necessary to rebuild the belief."""
        if not record.command:
            self.chronicle.rejected = None
        if record.command in (None, "moved"):
            return False
        entry = decode_entry((position, record.arrived, record.command, record.measurement))
        assert entry
        self._log(
            "info", "command", command=record.command, **json.loads(record.measurement or "{}")
        )
        self.amendments.add(position, entry)
        self.chronicle.see_command(entry)
        self._is_taking &= record.command != "prior"
        if record.command == "reset":
            self.bulletin.decide(None)
            self.bulletin.caution("refitted", None)
            # A rebuild replaces the retained estimate at once, before a real count can match it.
            return bool(self.inheritance.origins or (self.design and self.design.simulated))
        return record.command in AMENDING

    # From the worker, on the event loop.

    def on_design(self, position: int, design: Design, paused: bool) -> None:
        if design.reason:
            self._log("warning", "paused", reason=design.reason)
        self._answers.offer(position, design, paused)
        if position == self.bulletin.position:
            self._note_stop(position)

    def on_reserve(self, reserve: Reserve) -> None:
        self._answers.reserve = reserve

    def on_sighting(self, position: int, at: float, count: int, figures: Figures) -> None:
        self.chronicle.add(Point(position, at, count, figures))

    def on_estimate(
        self, position: int, estimate: Estimate, at: float | None, measured: float | None
    ) -> None:
        self.era += self.bulletin.position < self.amendments.reset <= position
        self._answers.estimate = estimate
        self.bulletin.post(position, estimate, at or measured or time.time(), measured)
        self._hold(
            lift=True
        )  # only now, so that an estimate which is asked for next is the new one
        self._note_stop(position)
        self.look_upstream()

    def on_state(self, state: State, reason: str) -> None:
        if state == "ready" != self.state and self.design is not None:
            skipped = self.inference.skipped
            level: Level = "warning" if skipped else "info"
            self._log(level, "stream ready", count=self.design.count, skipped=skipped)
        self.state, self._failure = state, reason
        self._around.state_changed()
        self.bulletin.refresh()

    def on_fault(self, run: str | None, seq: int | None, what: str) -> None:
        reason = f"the model {what}; this is in the journal, but not in the estimate"
        self._answers.keep_to_limits()  # The sender goes on as soon as it hears of this.
        self._reject(reason, run=run, seq=seq)

    def _note_stop(self, position: int) -> None:
        is_current = position >= self.amendments.reset and not self.awaited
        self.bulletin.decide(self._answers.design_at(position) if is_current else None)

    # In the recorder's turn, on another thread.

    def _on_stored(self, batch: list[Arrival], outcomes: list[Outcome]) -> None:
        assert self._custody.journal
        self._later(self._take_in, batch, outcomes, self._custody.journal.last)

    def _on_change(self) -> None:
        self._later(self._take_up, self._custody.contents())

    def _later(self, call: Callable[..., None], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # a crawling disk may outlive the event loop
            self._loop.call_soon_threadsafe(call, *arguments)
