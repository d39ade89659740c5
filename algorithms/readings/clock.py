"""How much time passed between measurements, which is what makes parameters drift."""

from dataclasses import dataclass


@dataclass
class Clock:
    """Goes by the measurements' own `time`, else the stream's `interval`, else their arrival.

    The instrument's clock and the daemon's are never subtracted from each other. A time that steps
    back counts as no time. One such step is taken for a late resend, and the next gap is measured
    from the newest time; if the times go on from there, the clock was set back.
    """

    interval: float | None
    newest: float | None = None
    previous: float | None = None
    arrived: float | None = None
    started: bool = False

    def advance(self, time: float | None, arrived: float | None) -> float:
        if time is not None and self.newest is not None and self.previous is not None:
            late = self.previous < time < self.newest
            elapsed = time - (self.previous if late else self.newest)
            self.newest = time if late else max(time, self.newest)
        else:
            both = arrived is not None and self.arrived is not None
            elapsed = self.interval or (arrived - self.arrived if both else 0.0)  # type: ignore[operator]
            self.newest = time
        elapsed = max(elapsed, 0.0) if self.started else 0.0
        self.previous, self.arrived, self.started = time, arrived, True
        return elapsed
