"""A worker, as the daemon sees it."""

import asyncio
import contextlib
import math
import multiprocessing
import signal
import socket
import sys
import time
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import psutil

from nextshot.daemon.workers import host
from nextshot.daemon.workers.activity import IDLE, PULSE, Activity
from nextshot.daemon.workers.channel import Call, DaemonEnd

if TYPE_CHECKING:
    from nextshot.daemon.workers.delegate import Delegate


class WorkerProcess:
    """Each of its `streams` has a slot. A stream that has left keeps it until its step ends."""

    def __init__(self, slots: int, timeout: float) -> None:
        self.streams: dict[int, Delegate] = {}
        self.ending: str | None = None  # why the daemon has ended it
        self.started_at, self.stalled_at = time.monotonic(), -math.inf
        self._activity, self._free = Activity(slots + 1), list(range(slots, PULSE, -1))
        self._steps = {PULSE: (0, 0.0)}  # by slot in use: which step it is at, and for how long
        self._channel = DaemonEnd(self._receive)
        ours, theirs = socket.socketpair()
        if ours.family == socket.AF_INET:  # as on Windows
            for each in (ours, theirs):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._process = multiprocessing.get_context("spawn").Process(
            target=host.serve, args=(theirs, self._activity, timeout), name="nextshot worker"
        )
        with theirs, _without_main():
            self._process.start()
        self.pid = self._process.pid
        loop = asyncio.get_running_loop()
        self._opening = loop.create_task(loop.create_connection(lambda: self._channel, sock=ours))

    @property
    def has_room(self) -> bool:
        return bool(self._free)

    @property
    def has_started(self) -> bool:
        return self._steps[PULSE][0] > 0

    @property
    def is_ending(self) -> bool:
        return self.ending is not None or self._channel.closed

    def admit(self, stream: "Delegate") -> int:
        slot = self._free.pop()
        self.streams[slot], self._steps[slot] = stream, (-1, 0.0)
        return slot

    def dismiss(self, slot: int) -> None:
        self.send(slot, "dismiss")
        self.streams.pop(slot, None)

    def send(self, slot: int, method: str, *arguments: Any) -> None:
        self._channel.send((slot, method, arguments))

    def doing(self, slot: int) -> int:
        return self._activity.doing(slot)

    def look(self, elapsed: float) -> None:
        """Steps are timed here, so that time in which the whole machine slept does not count."""
        for slot, (step, seconds) in self._steps.items():
            now = self._activity.steps(slot)
            goes_on = now == step and (slot == PULSE or self.doing(slot) != IDLE)
            self._steps[slot] = (now, seconds + elapsed if goes_on else 0.0)

    def seconds(self, slot: int | None = None) -> float:
        """How long a slot's step has lasted, or else the longest of all."""
        return max(x for _, x in self._steps.values()) if slot is None else self._steps[slot][1]

    def megabytes(self) -> float:
        try:
            return float(psutil.Process(self.pid).memory_info().rss) / 2**20
        except psutil.Error:
            return 0.0

    def end(self, why: str | None = None) -> None:
        self.ending = self.ending or why
        self._process.kill()

    def cause_of_death(self) -> str | None:
        """None while it lives."""
        if self._channel.closed:
            self.end()
        if (code := self._process.exitcode) is None:
            return None
        with contextlib.suppress(ValueError):
            return self.ending or f"crashed ({signal.Signals(-code).name})"
        return f"crashed (exit code {code})"

    def close(self) -> None:
        self.end()
        self._channel.close()
        self._process.join(1)

    def _receive(self, call: Call) -> None:
        slot, method, arguments = call
        if method == "on_leave":
            self.streams.pop(slot, None)
            del self._steps[slot]
            self._free.insert(0, slot)
        elif stream := self.streams.get(slot):
            stream.receive(method, arguments)


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Or multiprocessing would run the user's script again, in the worker."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
