"""Gives each stream a worker, and replaces a worker that crashes, hangs or grows too large.

Streams share workers, as each costs memory. A stream that holds its worker up is left alone there,
and the others move as they are used. One that was busy when its worker was lost has the next to
itself, so that a second loss shows whose fault it is, and hurts nobody else.
"""

import math
import time
from collections.abc import Iterator, Sequence

from nextshot.adapters.monitoring.metrics import Metrics, Sample
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.service_tables import WorkersConfig
from nextshot.daemon.workers.activity import IDLE, PULSE
from nextshot.daemon.workers.delegate import Delegate
from nextshot.daemon.workers.process import WorkerProcess

_LOOK_SECONDS = 0.1
_STALL_SECONDS = 1.0
_FROZEN_SECONDS = 5.0
_START_SECONDS = 300.0
_CALM_SECONDS = 600.0  # after a stall, before a worker is given streams that have a place
_EXTRA_WORKERS = 4
_SPARE_SLOTS = 512  # for the streams that a reload may add
_EARLY_SECONDS, _LONGEST_PAUSE_SECONDS = 3.0, 30.0


class Supervisor:
    """For the event loop. Its owner calls `tend` many times a second."""

    def __init__(self, config: WorkersConfig, streams: int, metrics: Metrics) -> None:
        self._config, self._metrics, self._log = config, metrics, ThrottledLog()
        self.size_for(streams)
        self.workers: list[WorkerProcess] = []
        self._looked_at = self._balanced_at = time.monotonic()
        self._pause_until, self._early_deaths = -math.inf, 0

    def size_for(self, streams: int) -> None:
        self._count, self._slots = min(self._config.processes, streams), 2 * streams + _SPARE_SLOTS

    def start(self) -> None:
        for _ in range(self._count):
            self._spawn()

    def tend(self, streams: Sequence[Delegate]) -> None:
        if (elapsed := time.monotonic() - self._looked_at) > _LOOK_SECONDS:
            self._looked_at = time.monotonic()
            for worker in list(self.workers):
                worker.look(min(elapsed, 2 * _LOOK_SECONDS))
                self._judge(worker)
            self._balance()
        for stream in streams:
            if stream.wants_worker and (chosen := self._choose(stream)):
                stream.join(chosen)

    def samples(self) -> Iterator[Sample]:
        workers = list(self.workers)
        yield "workers", {}, len(workers)
        yield "workers_memory_bytes", {}, 2**20 * sum(each.megabytes() for each in workers)

    def close(self) -> None:
        while self.workers:
            self.workers.pop().close()

    def _judge(self, worker: WorkerProcess) -> None:
        limits, seconds = self._config, worker.seconds()
        if cause := worker.cause_of_death():
            self._bury(worker, cause)
        elif not worker.has_started:
            if seconds > _START_SECONDS:
                worker.end(f"did not start in {_START_SECONDS:g} s")
        elif worker.megabytes() > limits.memory_mb:
            worker.end(f"grew beyond [workers] memory_mb = {limits.memory_mb:g}")
        elif seconds > limits.timeout:
            worker.end(f"was at one step for over [workers] timeout = {limits.timeout:g} s")
        elif seconds > _STALL_SECONDS:
            worker.stalled_at = time.monotonic()
            self._relieve(worker, since=worker.stalled_at - seconds)

    def _relieve(self, worker: WorkerProcess, since: float) -> None:
        streams = list(worker.streams.values())
        stuck = [each for each in streams if each.busy_seconds > _STALL_SECONDS / 2]
        if len(stuck) > 1 and worker.seconds(PULSE) > _FROZEN_SECONDS:
            worker.end("froze, with several streams at work")  # only a new start can part them
        for stream in streams:
            wanted = stream.is_behind or stream.used_at > since
            if wanted and stream not in stuck and (chosen := self._choose(stream)):
                stream.join(chosen)

    def _bury(self, worker: WorkerProcess, cause: str) -> None:
        self.workers.remove(worker)
        worker.close()
        self._metrics.workers_lost.inc()
        at_work = {stream: worker.doing(slot) for slot, stream in worker.streams.items()}
        busy = [stream.name for stream, doing in at_work.items() if doing != IDLE]
        self._log("error", "worker lost", reason=f"it {cause}", pid=worker.pid, busy=busy)
        # If the fault is not a stream's, a new worker will probably go the same way.
        early = not busy and time.monotonic() - worker.started_at < _EARLY_SECONDS
        self._early_deaths = self._early_deaths + 1 if early else 0
        pause = min(0.1 * (2 ** min(self._early_deaths, 20) - 1), _LONGEST_PAUSE_SECONDS)
        self._pause_until = time.monotonic() + pause
        for stream, doing in at_work.items():
            stream.lose_worker(cause, doing)

    def _choose(self, stream: Delegate) -> WorkerProcess | None:
        found = [x for x in self._open(_STALL_SECONDS) if not (stream.suspected and x.streams)]
        best = min(found, key=lambda each: len(each.streams), default=None)
        if best is None or (best.streams and len(self.workers) < self._count):
            return self._spawn() or best
        return best

    def _open(self, calm_for: float) -> list[WorkerProcess]:
        """Those that may be given a stream."""
        return [
            each
            for each in self.workers
            if each.has_room
            and not each.is_ending
            and each.stalled_at < time.monotonic() - calm_for
            and not any(stream.suspected for stream in each.streams.values())
        ]

    def _balance(self) -> None:
        """Undoes, a stream at a time, what stalls and losses have done."""
        if time.monotonic() - self._balanced_at < _STALL_SECONDS:
            return
        self._balanced_at = time.monotonic()
        calm = sorted(self._open(_CALM_SECONDS), key=lambda each: len(each.streams))
        surplus = len(self.workers) > self._count
        if surplus and calm and not calm[0].streams:
            self.workers.remove(calm[0])
            calm[0].close()
        elif len(calm) > 1:
            giver, taker = calm[:2] if surplus else (calm[-1], calm[0])
            if taker.has_started and (surplus or len(giver.streams) > len(taker.streams) + 1):
                min(giver.streams.values(), key=lambda each: each.used_at).join(taker)
        if len(self.workers) < self._count:
            self._spawn()

    def _spawn(self) -> WorkerProcess | None:
        full = len(self.workers) >= self._count + _EXTRA_WORKERS
        if full or time.monotonic() < self._pause_until:
            return None
        try:
            self.workers.append(worker := WorkerProcess(self._slots, self._config.timeout))
        except OSError as error:
            self._log("error", "worker not started", reason=str(error))
            self._pause_until = time.monotonic() + _EARLY_SECONDS
            return None
        return worker
