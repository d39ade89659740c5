"""A stream's history is a sequence of entries, whether it is in the journal or in a file."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from nextshot.adapters.journal.context import Context, converted
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.readings.blocks import reading_of
from nextshot.algorithms.validation import Table

if TYPE_CHECKING:
    from nextshot.algorithms.config import StreamConfig
    from nextshot.algorithms.estimator import Estimator
    from nextshot.algorithms.messages import Measurement

Order = Literal["reset", "pause", "resume", "retract", "restore"]  # those that a user may give
Command = Order | Literal["prior", "moved"]  # moved: as a refused measurement says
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

    def span_at(self, now: float) -> tuple[float, float]:
        """`since` alone reaches to now, and so spares what a fast clock once dated later."""
        return (self.since, now) if self.since is not None and self.until is None else self.span

    def holds(self, arrived: float, run: str, now: float) -> bool:
        since, until = self.span_at(now)
        return since <= arrived <= until and self.run in (None, run)


class Details(Table):
    """Of an amending command, or of `moved`. With none, `restore` undoes the last retraction."""

    which: Selection | None = None
    priors: dict[str, tuple[float, Annotated[float, Field(gt=0)]]] | None = None
    simulated: bool | None = None  # whether those priors are
    settings: dict[str, list[float] | list[str] | None] | None = None
    units: dict[str, str] | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    """A measurement or a command."""

    measurement: Measurement | None = None
    command: Command | None = None
    arrived: float | None = None  # seconds since 1970
    left_out: str | None = None  # why, if it cannot be taken in
    details: Details | None = None
    retracted: bool = False
    context: Context | None = None

    def under(self, config: StreamConfig) -> Entry:
        """The entry with its measurement written so that this config reads it as it was meant.

        It is left out if a setting is in a unit that does not convert to the config's.
        """
        measurement = self.measurement
        if measurement is None or self.context is None:
            return self
        update = self.context.noise_fields(measurement, config)
        left_out = self.left_out
        settings = converted(measurement.settings, self.context.units, config)
        for name in sorted(measurement.settings.keys() - settings.keys()):
            then = self.context.units[name]
            left_out = f"{name} was measured in {then}, not in {config.settings[name].unit}"
        if settings != measurement.settings:
            update["settings"] = settings
        if not update:
            return self
        return replace(
            self,
            measurement=measurement.model_copy(update=update),
            left_out=left_out,
            context=self.context.model_copy(update={"units": {}}),
        )

    def whereabouts(self, config: StreamConfig) -> dict[str, Any]:
        """The settings that a measurement or a `moved` reports, in the config's units."""
        if measurement := self.under(config).measurement:
            return reading_of(measurement, -1).settings
        details = self.details or Details()
        return converted(details.settings or {}, details.units or {}, config)

    def reading(self, index: int) -> Entry:
        """One reading of a block, for whatever watches a belief from reading to reading."""
        assert self.measurement
        return replace(self, measurement=reading_of(self.measurement, index))

    def apply(
        self, estimator: Estimator, after_each: Callable[[int], object] | None = None
    ) -> None:
        """The one way into a belief, for a live run, a recovery and a replay alike.

        `after_each` is as for `Estimator.absorb`.
        """
        if self.context and self.context.clock_step:
            estimator.allow_for_clock_step(self.context.clock_step)
        entry = self.under(estimator.config)
        if entry.measurement is None:
            if self.command == "reset":
                estimator.reset()
            elif self.details and self.details.simulated:
                estimator.provenance.has_simulated_prior = True
            elif self.command == "moved":
                estimator.stands_at(self.whereabouts(estimator.config))
        elif self.retracted:
            estimator.pass_over(entry.measurement, self.arrived)
        elif entry.left_out:
            estimator.stands_at(self.whereabouts(estimator.config), entry.measurement.run)
        else:
            try:
                estimator.absorb(entry.measurement, self.arrived, after_each)
            except MeasurementError:  # The config of its day allowed it, so it was really there.
                estimator.stands_at(self.whereabouts(estimator.config), entry.measurement.run)
                raise
