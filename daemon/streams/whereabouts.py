"""The newest word on where a stream's instrument stands, which may be ahead of its belief."""

from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.layout import decode_entry
from nextshot.adapters.journal.records import Record
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import is_simulated
from nextshot.algorithms.readings.position import Position, position_of


class Whereabouts:
    """For the event loop. A record is decoded only when a stand-in needs it, which is seldom."""

    def __init__(self) -> None:
        self._report: Entry | Record | None = None
        self._simulated: Record | None = None  # a later one, since the last reset
        self._reported_at = 0  # the position in the journal of the later of the two
        self._unwritten: Record | None = None  # a later `moved`, on its way there

    def restart(self, report: Entry | None) -> None:
        """With a journal that has just been opened, all of which the belief will take in."""
        self._report = report
        self._simulated = None
        self._reported_at = 0

    def expect(self, moved: Record) -> None:
        self._unwritten = moved

    def note(self, position: int, record: Record) -> None:
        """A new entry, of any kind."""
        if record.command in (None, "moved"):
            self._simulated = record if is_simulated(record.run) else None
            self._report = self._report if self._simulated else record
            self._reported_at = position
        elif record.command == "reset" and self._simulated:
            self._simulated = None
            self._reported_at = position
        if record is self._unwritten:
            self._unwritten = None

    def has_moved_since(self, position: int) -> bool:
        return self._unwritten is not None or self._reported_at > position

    @property
    def is_simulated(self) -> bool:
        return self._simulated is not None and self._unwritten is None

    def position(self, config: StreamConfig) -> Position:
        report = self._unwritten or self._simulated or self._report
        if isinstance(report, Record):
            report = decode_entry((0, report.arrived, report.command, report.measurement))
        return position_of(report.whereabouts(config), config) if report else []
