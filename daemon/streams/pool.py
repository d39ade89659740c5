"""A few threads on which many streams take turns, and one more for each turn that drags on.

With a thread for each of hundreds of streams, they spend their time fighting for the interpreter
lock. With a fixed number, a few models or disks that crawl would hold up all the others.
"""

import math
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue

PATIENCE_SECONDS = 0.025


class Task:
    """`turn` does some work and returns the seconds until its next turn, or None when it is done.

    Its turns never overlap, and a `wake` is always followed by a turn that starts after it. A
    turn that wakes another task should do so last.
    """

    def __init__(self, turn: Callable[[], float | None], pool: "Pool") -> None:
        self._turn, self._pool = turn, pool
        self._lock = threading.Lock()
        self._active = self._woken = False
        self.due, self._started = 0.0, math.inf
        self.done = False

    @property
    def busy_seconds(self) -> float:
        """How long the present turn has lasted; 0 between turns."""
        return max(time.monotonic() - self._started, 0.0)

    def wake(self) -> None:
        if self._woken:
            return
        with self._lock:
            self._woken, self.due = True, math.inf
            if not self._active:
                self._active = True
                self._pool.schedule(self, next_here=True)

    def run(self) -> None:
        self._woken, self._started = False, time.monotonic()
        try:
            rest = self._turn()
        except BaseException as error:
            self._pool.report(error)
            rest = None
        self._started = math.inf
        with self._lock:
            if rest is None:
                self.done, self.due = True, math.inf  # and active for good, so never queued again
            elif self._woken or rest <= 0:
                self._pool.schedule(self, next_here=False)
            else:
                self._active, self.due = False, time.monotonic() + rest


class Pool:
    """Its owner calls `tend` every PATIENCE_SECONDS."""

    def __init__(
        self, width: int, on_crash: Callable[[BaseException], None] = print, most: int = 1000
    ) -> None:
        self._width = self._wanted = width
        self._on_crash, self._most, self.crashed = on_crash, most, False
        self._queue: SimpleQueue[Task | None] = SimpleQueue()
        self._tasks: list[Task] = []
        self._busy_since: dict[threading.Thread, float] = {}
        self._next: dict[threading.Thread, Task] = {}
        self._lock = threading.Lock()

    def add(self, turn: Callable[[], float | None]) -> Task:
        self._tasks.append(task := Task(turn, self))
        return task

    def schedule(self, task: Task, next_here: bool) -> None:
        """A task woken by another follows it on its thread, which is quicker than waking one."""
        this = threading.current_thread()
        if next_here and this in self._busy_since and this not in self._next:
            self._next[this] = task
        else:
            self._queue.put(task)

    def report(self, error: BaseException) -> None:
        """A turn has raised, and its task is done."""
        self.crashed = True
        self._on_crash(error)

    def tend(self) -> None:
        now = time.monotonic()
        self._tasks = [task for task in self._tasks if not task.done]
        for task in self._tasks:
            if task.due <= now:
                task.wake()
        with self._lock:
            held = sum(now - at > PATIENCE_SECONDS for at in self._busy_since.copy().values())
            self._wanted = min(self._width + held, len(self._tasks), self._most)
            while len(self._busy_since) < self._wanted:
                # A daemon thread, so that a model that hangs cannot keep the process from ending.
                thread = threading.Thread(target=self._serve, daemon=True)
                self._busy_since[thread] = math.inf
                thread.start()

    def close(self) -> None:
        """Each thread ends after its present turn."""
        with self._lock:
            self._wanted = 0
            for _ in self._busy_since:
                self._queue.put(None)

    def _serve(self) -> None:
        this = threading.current_thread()
        while task := self._next.pop(this, None) or self._queue.get():
            self._busy_since[this] = time.monotonic()
            task.run()
            with self._lock:
                if len(self._busy_since) > self._wanted and this not in self._next:
                    del self._busy_since[this]
                    return
                self._busy_since[this] = math.inf
