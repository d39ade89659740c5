"""Keeps the work that no instrument waits for, such as estimates, to a share of the time."""

import math
import time

_SHARE = 0.2
_QUIET_SECONDS = 0.1
_SIGHTING_SHARE, _SIGHTING_SAVINGS = 0.02, 0.5  # of a worker's time, and the seconds it may save up
_BURST_GAP_SECONDS = 1.0
_BURST_GROWTH = 0.05


class Spare:
    """A worker's time for upkeep, which its streams take in turn; all of it if they rest."""

    def __init__(self) -> None:
        self.measured_at = self._booked_until = -math.inf
        self.sighted_until = -math.inf  # when the sightings so far are paid for

    @property
    def is_quiet(self) -> bool:
        return time.monotonic() - self.measured_at > _QUIET_SECONDS

    def book(self, seconds: float) -> float:
        """When work of that length may start."""
        now = time.monotonic()
        start = max(self._booked_until, now)
        self._booked_until = start + min(seconds, _QUIET_SECONDS) / _SHARE
        return start


class Chore:
    """One stream's work of one kind, at most once in `seconds`."""

    def __init__(self, spare: Spare, seconds: float) -> None:
        self._spare, self._seconds = spare, seconds
        self._rested_at, self._started, self._took = -math.inf, 0.0, 0.0
        self._booked: float | None = None

    def wait(self) -> float:
        """The seconds until it is worth asking again; 0 if it may start now."""
        now = time.monotonic()
        if now < self._rested_at:
            return self._rested_at - now
        if self._spare.is_quiet or not self._took:
            return 0.0
        self._booked = self._booked or self._spare.book(self._took)
        return min(max(self._booked - time.monotonic(), 0.0), max(self._seconds, _QUIET_SECONDS))

    def __enter__(self) -> None:
        self._started, self._booked = time.monotonic(), None

    def __exit__(self, *_: object) -> None:
        self._took = time.monotonic() - self._started
        self._rested_at = self._started + max(self._seconds, self._took / _SHARE)


class Sightings:
    """Spaces the quick estimates in a burst of measurements: each at first, then ever fewer."""

    def __init__(self, spare: Spare) -> None:
        self._spare, self._started = spare, 0.0
        self._first = self._last = 0  # positions
        self._arrived = -math.inf

    def are_due(self, position: int, arrived: float | None) -> bool:
        if arrived is None:
            return False
        if arrived - self._arrived > _BURST_GAP_SECONDS:
            self._first = position
        self._arrived = arrived
        owed = (self._spare.sighted_until - time.monotonic()) * _SIGHTING_SHARE
        spacing = _BURST_GROWTH * (position - self._first)
        if owed > _SIGHTING_SAVINGS or position - self._last <= spacing:
            return False
        self._last = position
        return True

    def __enter__(self) -> None:
        self._started = time.monotonic()

    def __exit__(self, *_: object) -> None:
        spare, now = self._spare, time.monotonic()
        spare.sighted_until = (
            max(spare.sighted_until, now) + (now - self._started) / _SIGHTING_SHARE
        )
