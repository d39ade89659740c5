"""Whatever a journal's file still holds, and an account of what it does not."""

import contextlib
from bisect import bisect_right
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from nextshot.adapters.journal.checkpoints import Checkpoint, decode_checkpoint
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.journal.layout import decode_entry
from nextshot.adapters.journal.pages import Pages
from nextshot.adapters.journal.records import Record

_LISTED = 20


class Found(NamedTuple):
    position: int
    record: Record
    entry: Entry


class _Gap(NamedTuple):
    first: int
    last: int
    after: float | None  # when the entries on either side arrived
    before: float | None


class Salvage:
    """`losses` is known once `entries` has been gone through. Raises OSError."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.meta: dict[str, Any] = {}
        self.checkpoints: list[Checkpoint] = []
        self._leaves: list[
            tuple[int, int]
        ] = []  # a page of entries: the first's position, its number
        self._indexes: list[int] = []
        self._gaps: list[_Gap] = []
        self.last = 0
        self._last_arrived: float | None = None
        with Pages.of(path) as pages:
            for number in range(1, pages.count + 1):
                self._sort_page(pages, number)
        self._leaves.sort()
        self.checkpoints = sorted(filter(lambda x: x.snapshot, set(self.checkpoints)), reverse=True)
        self.pruned: int = self.meta.get("pruned", 0)

    def entries(self) -> Iterator[Found]:
        """In order. A freed page may still hold copies, and what retention has deleted."""
        self.last, self._last_arrived, self._gaps = 0, None, []
        with Pages.of(self._path) as pages:
            for position, values in (x for _, number in self._leaves for x in pages.cells(number)):
                if not (position and position > self.last and (record := _as_record(values))):
                    continue
                entry = decode_entry((position, record.arrived, record.command, record.measurement))
                if entry and (position > self.pruned or entry.command):
                    self._note_gap(position, record.arrived)
                    self.last, self._last_arrived = position, record.arrived
                    yield Found(position, record, entry)

    def losses(self) -> list[str]:
        """A line for each stretch of entries that is missing. The indexes may still name them."""
        end = max([self.last, *(each.position for each in self.checkpoints)])
        gaps = [*self._gaps, _Gap(max(self.last, self.pruned) + 1, 2**63, self._last_arrived, None)]
        starts, commands = [gap.first for gap in gaps], 0
        names: dict[int, dict[str, list[int]]] = {}
        with Pages.of(self._path) as pages:
            for _, (*key, position) in (x for number in self._indexes for x in pages.cells(number)):
                index = bisect_right(starts, position) - 1 if isinstance(position, int) else -1
                if index >= 0 and position <= gaps[index].last:
                    end, commands = max(end, position), commands + (key == [position])
                    if list(map(type, key)) == [str, int]:
                        names.setdefault(index, {}).setdefault(key[0], []).append(key[1])
        gaps[-1] = gaps[-1]._replace(last=end)
        lines = [_tell(x, names.get(i, {})) for i, x in enumerate(gaps) if x.first <= x.last]
        if len(lines) > _LISTED:
            lines[_LISTED:] = [f"and {len(lines) - _LISTED:,} more stretches"]
        if commands:
            lines.append(f"{commands} of those were commands; give any reset or retract again")
        return lines

    @property
    def ending(self) -> str:
        """Where the end of a file is gone, nothing says how much was there."""
        if self._last_arrived is None:
            return "Whatever else it held is gone."
        return f"The last arrived at {_when(self._last_arrived)}; any later ones are gone."

    def _sort_page(self, pages: Pages, number: int) -> None:
        for position, values in pages.cells(number):
            kinds = list(map(type, values))
            if position and _as_record(values):
                self._leaves.append((position, number))
                return
            if position and kinds == [type(None), int, int, str, bytes, int]:
                self.checkpoints.append(decode_checkpoint(values[1:]))
            elif position is None and kinds in ([str, int], [str, str]):
                self.meta.setdefault(*values)  # its own page comes before any freed one
            elif position is None:
                self._indexes.append(number)
                return

    def _note_gap(self, position: int, arrived: float) -> None:
        if (first := max(self.last, self.pruned) + 1) < position:
            self._gaps.append(_Gap(first, position - 1, self._last_arrived, arrived))


def _as_record(values: list[Any]) -> Record | None:
    match values:
        case [None, int() | float(), str(), int() | None, str() | None, str() | None]:
            return Record(float(values[1]), *values[2:])
    return None


def _tell(gap: _Gap, names: dict[str, list[int]]) -> str:
    count = gap.last - gap.first + 1
    parts = [f"entry {gap.first:,}" if count == 1 else f"{count:,} entries from {gap.first:,} on"]
    parts += [f"after {_when(gap.after)}"] if gap.after else []
    parts += [f"before {_when(gap.before)}"] if gap.before else []
    for run, seqs in list(names.items())[:_LISTED]:
        parts.append(f"among them run {run!r} with seq {min(seqs)} to {max(seqs)}")
    return ", ".join(parts)


def _when(seconds: float) -> str:
    with contextlib.suppress(ValueError, OverflowError, OSError):
        return datetime.fromtimestamp(seconds).isoformat(" ", "seconds")
    return "an unknown time"
