"""The lines of a recording that were not used, counted in bounded memory."""

from collections import Counter
from collections.abc import Iterator
from enum import Enum

_EXAMPLES = 5
_LISTED = 20


class Skip(Enum):
    UNREADABLE = "could not be used"
    FAILED = "the model or the daemon would not take"
    LEFT_OUT = "the daemon left out"
    EMPTY = "had an empty or NaN cell"
    PREAMBLE = "held numbers, but seemed to belong to the preamble"
    REPEAT = "repeated an earlier run and seq"
    CONFLICT = "repeated an earlier run and seq, with different content"


class Skips:
    def __init__(self) -> None:
        self.counts = Counter[Skip]()
        self._first: dict[Skip, list[tuple[int, str]]] = {}
        self.notices: list[str] = []  # of how the file was read
        self.place = "line"  # what the numbers count

    def add(self, kind: Skip, line: int, reason: str = "") -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= _LISTED:
            self._first.setdefault(kind, []).append((line, reason))

    def clear(self) -> None:
        self.counts.clear()
        self._first.clear()
        self.notices.clear()

    def first_reason(self) -> str | None:
        """What was wrong with the first line of the most serious kind."""
        for kind in Skip:
            for line, reason in self._first.get(kind, []):
                return f"{self.place} {line}: {reason or 'it ' + kind.value}"
        return None

    def report(self) -> Iterator[str]:
        yield from (f"note: {each}" for each in self.notices)
        for kind, first in self._first.items():
            count = self.counts[kind]
            plural = "s" if count > 1 else ""
            lines = ", ".join(str(line) for line, _ in first)
            more = f" and {count - len(first):,} more" if count > len(first) else ""
            where = f"{self.place}{plural} {lines}{more}"
            yield f"skipped {count:,} row{plural} that {kind.value}: {where}"
            yield from (f"  {self.place} {line}: {why}" for line, why in first[:_EXAMPLES] if why)
