"""A stream's history is a sequence of entries, whether it is in the journal or in a file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from nextshot.algorithms.estimator import Estimator
    from nextshot.algorithms.messages import Measurement

Command = Literal["reset", "pause", "resume"]


@dataclass(frozen=True, slots=True)
class Entry:
    """A measurement or a command."""

    measurement: Measurement | None = None
    command: Command | None = None
    arrived: float | None = None  # seconds since 1970
    left_out: str | None = None  # why, if taking it in ends the process that tries

    def apply(self, estimator: Estimator) -> None:
        """The one way into a belief, for a live run, a recovery and a replay alike."""
        if self.measurement is not None and not self.left_out:
            estimator.absorb(self.measurement, self.arrived)
        elif self.command == "reset":
            estimator.reset()
