"""How much time passed between measurements, which is what makes parameters drift."""

import math

from nextshot.algorithms.snapshots.state import Stateful

_AGILITY = 0.1


class Clock(Stateful):
    """Goes by the measurements' own `time`, else the stream's `interval`, else their arrival.

    The instrument's clock and the daemon's are never subtracted from each other. A time that steps
    back counts as no time, and the gaps go on from there, as the clock may have been set back. But
    a time past all earlier ones is measured from the newest of them: the others were late resends.
    """

    STATE = ("newest", "previous", "arrived", "started", "pace", "_owed")

    def __init__(self, interval: float | None) -> None:
        self._interval, self.started = interval, False
        self.newest: float | None = None
        self.previous: float | None = None
        self.arrived: float | None = None
        self.pace = 0.0  # the running mean of log(the gap between arrivals / `interval`)
        self._owed = 0.0

    def allow_for_step(self, seconds: float) -> None:
        """The clock of arrival was set by so much, which is no time that has passed."""
        if self.arrived is not None:
            self.arrived += seconds

    def pass_over(self, time: float | None, arrived: float | None) -> None:
        """A measurement that is left out still took its time, which the next one is given."""
        if self.started:
            self._owed = self.advance(time, arrived)

    def advance(self, time: float | None, arrived: float | None) -> float:
        if time is not None and self.newest is not None and self.previous is not None:
            elapsed = time - (self.newest if time >= self.newest else self.previous)
            self.newest = max(time, self.newest)
        else:
            waited = 0.0 if arrived is None or self.arrived is None else arrived - self.arrived
            elapsed, self.newest = self._interval or waited, time
            if self._interval and waited > 0:  # a pause, or a burst of resends, counts for little
                surprise = math.log(waited / self._interval) - self.pace
                self.pace += _AGILITY * min(max(surprise, -2.0), 2.0)
        elapsed, self._owed = max(elapsed, 0.0) + self._owed if self.started else 0.0, 0.0
        self.previous, self.arrived, self.started = time, arrived, True
        return elapsed
