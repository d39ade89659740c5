"""Matches designs with the measurements that wait for them, and keeps a stream's `deadline`."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nextshot.adapters.journal.records import Record
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.algorithms.design.reserve import Reserve
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Ack, Design, Measurement

_NEWEST_ANSWERED = 64
_WAIT_SHARE = 0.7  # of a deadline; the rest is for a timer that is late, and for the stand-in


class Question(NamedTuple):
    """An entry on disk whose sender waits for a design that takes in `position`."""

    position: int
    record: Record
    received: float  # time.perf_counter()


class Answers:
    """For the event loop. `design` is the last that it has given to `send`."""

    def __init__(self, prior: Estimator, meters: StreamMeters, send: Callable[[Design], None]):
        self._prior, self._deadline = prior, prior.config.deadline
        self._meters, self._send = meters, send
        self.design: Design | None = None
        self.reserve: Reserve | None = None
        self._questions: deque[Question] = deque(maxlen=_NEWEST_ANSWERED)
        self._timer: asyncio.TimerHandle | None = None
        self._stand_ins = 0
        self.restart(0)

    def restart(self, stored: int) -> None:
        """For another journal, whose positions are its own."""
        self._fresh: Design | None = None  # the belief's own, as of `_position`
        self._position, self._stored, self._reset = -1, stored, 0
        self._paused = False
        self._pause_position = 0
        self._last: str | None = None  # the newest measurement
        self._questions.clear()

    def note(self, position: int, record: Record) -> None:
        """A new entry, at or just before `position`."""
        if record.measurement:
            self._last = record.measurement
        elif record.command == "reset":
            self._reset, self._last = position, None
        else:
            self._paused, self._pause_position = record.command == "pause", position

    def expect(self, stored: int, questions: Sequence[Question], stored_at: float) -> None:
        self._stored = stored
        self._questions += questions
        if self._fresh and self._position >= stored:
            self._answer(self._fresh, lambda _: True)
        elif self._deadline and self._timer is None:
            seconds = _WAIT_SHARE * self._deadline - (time.perf_counter() - stored_at)
            self._timer = asyncio.get_running_loop().call_later(seconds, self._on_deadline)

    def offer(self, position: int, design: Design, paused: bool) -> None:
        if position >= self._pause_position:
            self._paused = paused
        self._fresh = design.model_copy(update={"paused": True}) if paused else design
        self._position = position
        # An instrument may be past that entry, and the limits must hold from where it is now.
        stand_in = self._stand_in() if self._deadline and position < self._stored else None
        self._answer(stand_in or self._fresh, lambda each: each.position <= position)

    def _on_deadline(self) -> None:
        """A command waits: its answer is to show what it did."""
        self._timer = None
        if any(each.record.measurement for each in self._questions) and (
            design := self._stand_in()
        ):
            self._meters.stand_ins.inc()
            self._answer(design, lambda each: each.record.measurement is not None)

    def _stand_in(self) -> Design | None:
        if not (self._fresh and self.reserve):
            return None
        last = Measurement.model_validate_json(self._last) if self._last else None
        fresh, pending, is_void = (
            self._fresh,
            self._stored - self._position,
            self._reset > self._position,
        )
        self._stand_ins += 1
        count = self._stored - self._reset if is_void else fresh.count + pending
        design = self._prior.stand_in(self.reserve, last, count, self._stand_ins)
        update = {
            "count": fresh.count,
            "pending": pending,
            "paused": design.paused or self._paused or None,
        }
        return design.model_copy(
            update=update | {"stop": design.stop or (None if is_void else fresh.stop)}
        )

    def _answer(self, design: Design, is_answered: Callable[[Question], bool]) -> None:
        answered = list(filter(is_answered, self._questions))
        waiting = [each for each in self._questions if not is_answered(each)]
        self._questions = deque(waiting, _NEWEST_ANSWERED)
        if self._timer and not waiting:
            self._timer.cancel()
            self._timer = None
        records = (each.record for each in answered)
        acks = [Ack(run=each.run, seq=each.seq) for each in records if each.seq is not None]
        for self.design in [design.model_copy(update={"ack": ack}) for ack in acks] or [design]:
            self._send(self.design)
        for question in answered:
            self._meters.round_trip.observe(time.perf_counter() - question.received)
