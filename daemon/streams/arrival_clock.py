"""The time of arrival, which is the clock for drift when a measurement brings none.

An arrival is stamped with the wall clock as it is, so a wrong clock spoils only the stamps of its
own time. The steady clock shows when the wall clock has been set, and drift leaves that step out.
"""

import time
from collections.abc import Callable

_LEAST_STEP_SECONDS = 1.0  # The two clocks are not read at the same instant.


class ArrivalClock:
    """`latest` is the stamp of the journal's last entry."""

    def __init__(
        self,
        latest: float | None,
        wall: Callable[[], float] = time.time,
        steady: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall = wall
        self._steady = steady
        now = wall()
        # The time that the daemon was down is no step, unless it seems to be negative.
        self._offset = max(latest or now, now) - steady()
        self._first_offset = self._offset

    def read(self) -> tuple[float, float]:
        """The time, and how much of the time since the last reading did not really pass.

        A step forward may be a host that slept, in which the steady clock stands still. So it is
        taken to have passed, which can only widen error bars, unless it undoes a step back.
        """
        now = self._wall()
        offset = now - self._steady()
        step = offset - self._offset
        set_back = max(self._first_offset - self._offset, 0.0)
        self._offset = offset
        step = min(step, set_back)
        return now, step if abs(step) > _LEAST_STEP_SECONDS else 0.0
