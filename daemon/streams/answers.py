"""Matches designs with the measurements that wait for them, and keeps a stream's `deadline`.

The belief's own design may start from a place that the instrument has left. Where a limit depends
on that, a stand-in goes out in its place.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.layout import block_size
from nextshot.adapters.journal.records import Record
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.algorithms.design.reserve import Reserve
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Ack, Design, Estimate, Simulated
from nextshot.daemon.streams.whereabouts import Whereabouts

_NEWEST_ANSWERED = 64
_WAIT_SHARE = 0.7  # of a deadline, from arrival; the rest is for a late timer and the stand-in
_BRIDGE_SECONDS = 0.1  # the deadline while a belief is rebuilt, if the stream has none
_COMMAND_SECONDS = 2.0  # that a command waits for such a belief
_RECENT_DESIGNS = 32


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
        self.estimate: Estimate | None = None  # the newest since the last reset
        self._whereabouts = Whereabouts()
        self._questions: deque[Question] = deque(maxlen=_NEWEST_ANSWERED)
        self._timer: asyncio.TimerHandle | None = None
        self._stand_ins = 0
        self._recent: deque[Design] = deque(maxlen=_RECENT_DESIGNS)
        self._held: str | None = None
        self.restart(0, None)

    def restart(self, stored: int, report: Entry | None) -> None:
        """For another journal, whose positions are its own."""
        self._fresh: Design | None = None  # the belief's own, as of `_position`
        self._position, self._stored, self._reset = -1, stored, 0
        self._paused = False
        self._pause_position = 0
        self._whereabouts.restart(report)
        self._spent = 0  # of a budget of measurements, as of `_position`
        self._commands: deque[int] = deque(maxlen=_NEWEST_ANSWERED)  # their positions
        self._blocks: deque[tuple[int, int]] = deque()  # the position and size of those ahead
        self._is_bridging = False
        self._questions.clear()

    def bridge(self, prior: Estimator) -> bool:
        """Until the next `offer`, recent designs stand in, held to the limits of `prior`.

        False if there has been no design to go on from.
        """
        if prior.config.settings != self._prior.config.settings:
            self._recent.clear()
        is_new, has_same_goal = (
            prior is not self._prior,
            prior.config.stop == self._prior.config.stop,
        )
        self._prior, self._deadline = prior, prior.config.deadline
        if self._fresh is None:
            return False
        self.reserve, self._is_bridging = prior.reserve_of(self._recent, self.estimate), True
        if not (is_new and has_same_goal):
            self._fresh = self._fresh.model_copy(update={"stop": None})
        if not is_new:  # an amendment, which may have taken any number away
            self._spent = 0
        if is_new and (design := self._stand_in()):  # the one that is out may break a new limit
            self._fresh = design
            self._answer(design, lambda _: False)
        self._wind(time.perf_counter())
        return True

    def hold(self, reason: str | None) -> None:
        """Designs are paused for that reason, until it is None."""
        was_held, self._held = self._held, reason
        if was_held and not reason and self._fresh:
            self._answer(self._within_limits(self._fresh), lambda _: False)

    def moved(self, record: Record) -> None:
        """By a refused measurement. The sender's next design must be out before the refusal."""
        self._whereabouts.expect(record)
        self.keep_to_limits()

    def keep_to_limits(self) -> None:
        """Replaces the design that is out, if the instrument has moved since it was made."""
        if self._fresh and (design := self._within_limits(self._fresh)) is not self._fresh:
            self._answer(design, lambda _: False)

    def design_at(self, position: int) -> Design | None:
        """The belief's own design, if it is the one at that position."""
        is_there = self._position == position and not self._is_bridging
        return self._fresh if is_there else None

    def note(self, position: int, record: Record) -> None:
        """A new entry."""
        self._whereabouts.note(position, record)
        if not record.command:
            if size := block_size(record.measurement):
                self._blocks.append((position, size))
            return
        self._commands.append(position)
        if record.command == "reset":
            self._reset = position
            self.reserve = self.estimate = None
        elif record.command in ("pause", "resume"):
            self._paused, self._pause_position = record.command == "pause", position

    def expect(self, stored: int, questions: Sequence[Question]) -> None:
        self._stored = stored
        self._questions += questions
        if self._fresh and self._position >= stored:
            self._answer(self._within_limits(self._fresh), lambda _: True)
        else:
            self._wind(questions[0].received)

    def offer(self, position: int, design: Design, paused: bool) -> None:
        if position >= self._pause_position:
            self._paused = paused
        self._fresh = design.model_copy(update={"paused": True}) if paused else design
        self._position, self._spent, self._is_bridging = position, design.count, False
        self._recent.append(design)
        while self._blocks and self._blocks[0][0] <= position:
            self._blocks.popleft()
        stand_in = self._stand_in() if self._deadline and position < self._stored else None
        design = stand_in or self._within_limits(self._fresh)
        self._answer(design, lambda each: each.position <= position)

    def _within_limits(self, fresh: Design) -> Design:
        if self._prior.uses_position and self._whereabouts.has_moved_since(self._position):
            return self._stand_in() or fresh
        return fresh

    def _wind(self, since: float) -> None:
        if (deadline := self._deadline or _BRIDGE_SECONDS * self._is_bridging) and not self._timer:
            seconds = _WAIT_SHARE * deadline - (time.perf_counter() - since)
            self._timer = asyncio.get_running_loop().call_later(seconds, self._on_deadline)

    def _on_deadline(self) -> None:
        """A command waits, as its answer is to show what it did; but not for a long rebuild."""
        self._timer, patience = None, _COMMAND_SECONDS if self._is_bridging else math.inf

        def is_due(question: Question) -> bool:
            return not question.record.command or time.perf_counter() - question.received > patience

        may_stand_in = self._deadline or self._is_bridging
        if may_stand_in and any(map(is_due, self._questions)) and (design := self._stand_in()):
            self._meters.stand_ins.inc()
            self._answer(design, is_due)
        if self._is_bridging and self._questions:
            self._wind(time.perf_counter())

    def _stand_in(self) -> Design | None:
        if not self._fresh:
            return None
        fresh = self._fresh
        pending = self._stored_after(self._position)
        is_void = self._reset > self._position
        kept = self.reserve if self._deadline or self._is_bridging else None
        reserve = kept or self._prior.reserve_of(self._recent, self.estimate)
        reserve = reserve._replace(last=self._whereabouts.position(self._prior.config))
        self._stand_ins += 1
        since = max(self._reset, self._position)
        ahead = self._stored_after(since) - sum(at > since for at in self._commands)
        count = ahead if is_void else self._spent + ahead
        design = self._prior.stand_in(reserve, None, count, self._stand_ins)
        simulated = None if is_void else fresh.simulated
        update = {
            "simulated": simulated or (Simulated() if self._whereabouts.is_simulated else None),
            "count": fresh.count,
            "pending": pending or None,
            "paused": design.paused or self._paused or None,
        }
        return design.model_copy(
            update=update | {"stop": design.stop or (None if is_void else fresh.stop)}
        )

    def _stored_after(self, position: int) -> int:
        """The entries on disk, with a block counted as its readings, as it is in `count`."""
        further = sum(size - 1 for at, size in self._blocks if position < at <= self._stored)
        return self._stored - position + further

    def _answer(self, design: Design, is_answered: Callable[[Question], bool]) -> None:
        if self._held:
            design = design.model_copy(update={"paused": True, "reason": self._held, "stop": None})
        answered, waiting = list[Question](), list[Question]()
        for question in self._questions:
            (answered if is_answered(question) else waiting).append(question)
        self._questions = deque(waiting, _NEWEST_ANSWERED)
        if self._timer and not waiting:
            self._timer.cancel()
            self._timer = None
        records = (each.record for each in answered)
        acks = [Ack(run=each.run, seq=each.seq) for each in records if each.seq is not None]
        for self.design in [design.model_copy(update={"ack": ack}) for ack in acks] or [design]:
            self._send(self.design)
        for question in (x for x in answered if x.record.command not in ("prior", "moved")):
            self._meters.round_trip.observe(time.perf_counter() - question.received)
