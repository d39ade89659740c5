"""What each stream of a worker is doing, in memory that the daemon shares.

It can be read when the worker cannot speak: while it hangs, and after it has crashed.
"""

import multiprocessing
from typing import Any

# What a stream may be doing, beside taking in the entry at a position above 0.
IDLE, THINKING, DRAWING = 0, -1, -2
PULSE = 0  # the slot of the worker's main thread


class Activity:
    def __init__(self, slots: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._steps: Any = context.RawArray("q", slots)
        self._doing: Any = context.RawArray("q", slots)

    def mark(self, slot: int, doing: int) -> int:
        """Begin a step. Returns what the last one was."""
        former: int = self._doing[slot]
        self._doing[slot] = doing
        self._steps[slot] += 1
        return former

    def doing(self, slot: int) -> int:
        return int(self._doing[slot])

    def steps(self, slot: int) -> int:
        return int(self._steps[slot])
