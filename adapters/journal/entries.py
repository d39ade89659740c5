"""A stream's history is a sequence of entries, whether it is in the journal or in a file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from nextshot.algorithms.validation import Table

if TYPE_CHECKING:
    from nextshot.algorithms.estimator import Estimator
    from nextshot.algorithms.messages import Measurement

Order = Literal["reset", "pause", "resume", "retract", "restore"]  # those that a user may give
Command = Order | Literal["prior"]
AMENDING = ("retract", "restore", "prior")

_Seconds = Annotated[float, Field(strict=True, description="Of arrival, since 1970.")]


def local_time(seconds: float) -> str:
    try:
        return datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "seconds")
    except (ValueError, OverflowError, OSError):
        return f"{seconds:g} s"


class Selection(Table):
    """The measurements that meet all of these."""

    since: _Seconds | None = None
    until: _Seconds | None = None
    run: Annotated[str, Field(max_length=200)] | None = None

    @model_validator(mode="after")
    def _selects_some(self) -> Self:
        if (self.since, self.until, self.run) == (None, None, None):
            raise ValueError("give since, until or run")
        if self.span[0] > self.span[1]:
            raise ValueError("since must not be after until")
        return self

    @property
    def span(self) -> tuple[float, float]:
        since, until = self.since, self.until
        return -math.inf if since is None else since, math.inf if until is None else until

    def __str__(self) -> str:
        ends = (("from", self.since), ("until", self.until))
        parts = [f"{word} {local_time(seconds)}" for word, seconds in ends if seconds is not None]
        return " ".join(
            ["the measurements" if self.run is None else f"the run {self.run!r}", *parts]
        )

    def holds(self, arrived: float, run: str) -> bool:
        since, until = self.span
        return since <= arrived <= until and self.run in (None, run)


class Details(Table):
    """Of an amending command. With none, `restore` undoes the last retraction."""

    which: Selection | None = None
    priors: dict[str, tuple[float, Annotated[float, Field(gt=0)]]] | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    """A measurement or a command."""

    measurement: Measurement | None = None
    command: Command | None = None
    arrived: float | None = None  # seconds since 1970
    left_out: str | None = None  # why, if taking it in ends the process that tries
    details: Details | None = None
    retracted: bool = False

    def apply(self, estimator: Estimator) -> None:
        """The one way into a belief, for a live run, a recovery and a replay alike."""
        if self.measurement is None:
            if self.command == "reset":
                estimator.reset()
        elif self.retracted:
            estimator.pass_over(self.measurement, self.arrived)
        elif not self.left_out:
            estimator.absorb(self.measurement, self.arrived)
