"""The time of arrival, which is the clock for drift when a measurement brings none."""

import time
from collections.abc import Callable


class ArrivalClock:
    """The wall clock, except that after a step back it carries on from where it was.

    Standing still until the wall clock caught up would stop the drift, and shrink the error bars.
    """

    def __init__(
        self,
        latest: float | None,
        wall: Callable[[], float] = time.time,
        steady: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall, self._steady = wall, steady
        self._latest, self._latest_steady = latest or 0.0, steady()

    def now(self) -> float:
        wall, steady = self._wall(), self._steady()
        carried_on = self._latest + (steady - self._latest_steady)
        self._latest = wall if wall > carried_on - 1 and wall >= self._latest else carried_on
        self._latest_steady = steady
        return self._latest
