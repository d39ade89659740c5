"""Keeps simulated and real readings apart in a stream, and a real instrument from a made-up result.

What becomes of a measurement depends on the kind of the one before it, since the last reset:

    before       real comes          simulated comes    mixing comes
    none         taken               taken              taken
    real         taken               refused            taken
    simulated    reset, then taken   taken              taken
    mixing       taken               refused            taken

"Mixing" is simulated with `--append`, onto real readings. A simulated prior counts as simulated.
"""

from typing import Literal

from nextshot.adapters.journal.records import Record
from nextshot.algorithms.messages import MIXING_RUN, Design, is_simulated

Kind = Literal["real", "simulated", "mixing"]

REFUSAL = (
    "run: this is simulated, and the stream holds real measurements, which it would spoil; start "
    "afresh with `nextshot reset`, or else simulate with --append"
)
_UNSAFE = (
    "its limits depend on readings that were simulated; `nextshot reset` makes it ready for the "
    "real instrument"
)


def kind_of(run: str | None) -> Kind:
    if not is_simulated(run):
        return "real"
    return "mixing" if (run or "").startswith(MIXING_RUN) else "simulated"


class LastKind:
    """For the event loop. It allows for entries that are still on their way to the journal."""

    def __init__(self) -> None:
        self.stored: Kind | None = None
        self._unwritten: Record | None = None

    @property
    def kind(self) -> Kind | None:
        return kind_of(self._unwritten.run) if self._unwritten else self.stored

    def offered(self, record: Record) -> None:
        if _has_a_kind(record):
            self._unwritten = record

    def written(self, record: Record, is_new: bool) -> None:
        if record is self._unwritten:
            self._unwritten = None
        if is_new and record.command == "reset":
            self.stored = None
        elif is_new and _has_a_kind(record):
            self.stored = kind_of(record.run)


def for_real_instruments(design: Design, limits_use_readings: bool) -> Design:
    """Any client may read a design, so what holds only for the simulated one goes in `simulated`.

    A real instrument must not stop at a goal that it has not reached. Nor may it move by a limit
    that starts from a made-up position or estimate.
    """
    if not design.simulated:
        return design
    own = design.simulated.model_copy(update={"stop": design.stop, "paused": design.paused})
    update = {"simulated": own, "stop": design.stop if own.mixed else None}
    found = design.model_copy(update=update)
    if limits_use_readings and not design.paused:
        return found.model_copy(update={"paused": True, "reason": _UNSAFE})
    return found


def _has_a_kind(record: Record) -> bool:
    return record.command is None or (record.command == "prior" and is_simulated(record.run))
