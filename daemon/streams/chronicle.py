"""Writes a stream's estimates, and what happens to it, into the dashboard's history."""

import asyncio
import time
from collections.abc import Mapping

from nextshot.adapters.dashboard.history import History, Kind, Mark, Point
from nextshot.adapters.journal.entries import Entry
from nextshot.algorithms.messages import Estimate
from nextshot.algorithms.standing import Rejections

_GATHER_SECONDS = 1.0  # rejections within this time share a mark


class Chronicle:
    """For the event loop. `rejected` is as `Standing` has it."""

    def __init__(self, stream: str, history: History) -> None:
        self._stream, self.history = stream, history
        self.rejected: Rejections | None = None
        self._warnings: set[str] | None = None
        self._restarts = 0
        self._last_rejected: Mapping[str, object] = {}
        self._unmarked: Rejections | None = None

    def mark(self, kind: Kind, text: str) -> None:
        self.history.mark(self._stream, Mark(time.time(), kind, text))

    def add(self, point: Point) -> None:
        self.history.add(self._stream, point)

    def see(self, estimate: Estimate) -> None:
        """What the first one holds is no news."""
        health, known = estimate.health, self._warnings
        if known is not None and health.restarts > self._restarts:
            self.mark("restart", "The system changed, and the search began again.")
        for warning in health.warnings if known is not None else ():
            if warning.code not in (known or ()):
                self.mark("warning", warning.message)
        self._warnings, self._restarts = {each.code for each in health.warnings}, health.restarts

    def see_command(self, entry: Entry) -> None:
        which, now = entry.details and entry.details.which, entry.arrived or time.time()
        if entry.command == "reset":
            self.history.mark(self._stream, Mark(now, "reset", "Reset to the prior."))
        elif entry.details and entry.details.priors:
            text = f"Took a prior from {', '.join(entry.details.priors)}."
            self.history.mark(self._stream, Mark(now, "prior", text))
        elif entry.command == "retract" and which:
            self.history.mark(self._stream, Mark(now, "retraction", f"Retracted {which}."))
        elif entry.command == "restore":
            text = f"Restored {which}." if which else "Undid the last retraction."
            self.history.mark(self._stream, Mark(now, "retraction", text))

    def reject(self, reason: str, identity: Mapping[str, object]) -> None:
        if "seq" in identity and identity == self._last_rejected:  # it was resent
            return
        self._last_rejected = identity
        if self._unmarked is None:
            asyncio.get_running_loop().call_later(_GATHER_SECONDS, self.mark_rejections)
        self.rejected, self._unmarked = (
            Rejections(count=1 + (so_far.count if so_far else 0), reason=reason)
            for so_far in (self.rejected, self._unmarked)
        )

    def mark_rejections(self) -> None:
        if self._unmarked:
            self.mark("rejected", self._unmarked.sentence())
        self._unmarked = None
