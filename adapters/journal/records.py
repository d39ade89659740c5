"""What goes into a journal, and the rule that makes a numbered entry count once."""

import json
import math
import sqlite3
from collections.abc import Sequence
from typing import Literal, NamedTuple

from nextshot.adapters.journal.context import CONTEXT_KEY
from nextshot.adapters.journal.entries import Command
from nextshot.adapters.journal.layout import marks, portions

Outcome = Literal["accepted", "repeat", "conflict", "void"]  # void: nothing to retract or restore

_RUNS_AT_HAND = 16


class Record(NamedTuple):
    """An entry as it is stored: a measurement's JSON, or a command with that of any details."""

    arrived: float
    run: str | None
    seq: int | None
    command: Command | None
    measurement: str | None


class Numbering:
    """The highest seq of the latest runs, which shows without the disk that a record is new."""

    def __init__(self) -> None:
        self._highest: dict[str, float] = {}

    def is_new(self, record: Record) -> bool:
        """False if only the disk can tell."""
        return record.seq is None or record.seq > self._highest.get(record.run or "", math.inf)

    def note(self, database: sqlite3.Connection, records: Sequence[Record]) -> None:
        """Before they are written."""
        if len(self._highest) > _RUNS_AT_HAND:
            self._highest.clear()
        for run, seq in ((each.run or "", each.seq) for each in records if each.seq is not None):
            if run not in self._highest:
                (stored,) = database.execute(
                    "SELECT max(seq) FROM entries WHERE run = ? AND seq IS NOT NULL", (run,)
                ).fetchone()
                self._highest[run] = stored if isinstance(stored, int) else seq
            self._highest[run] = max(self._highest[run], seq)


def sort_out(database: sqlite3.Connection, records: Sequence[Record]) -> list[Outcome]:
    """Which records are new, to the journal and among themselves."""
    seqs: dict[str, list[int]] = {}
    for record in records:
        if record.seq is not None:
            seqs.setdefault(record.run or "", []).append(record.seq)
    known = {
        (run, seq): content
        for run, all_numbers in seqs.items()
        for numbers in portions(all_numbers)
        for seq, content in database.execute(
            "SELECT seq, coalesce(command, '') || coalesce(measurement, '') FROM entries "
            f"WHERE run = ? AND seq IS NOT NULL AND seq IN ({marks(numbers)})",
            (run, *numbers),
        )
    }
    outcomes: list[Outcome] = []
    for record in records:
        key = record.run or "", record.seq
        content = (record.command or "") + (record.measurement or "")
        if record.seq is None or key not in known:
            known[key] = content
            outcomes.append("accepted")
        else:
            outcomes.append("repeat" if _same(known[key], content) else "conflict")
    return outcomes


def _same(stored: str | None, sent: str | None) -> bool:
    """A resend may have its keys in another order, and may come under another config."""
    try:
        return stored == sent or _as_sent(stored) == _as_sent(sent)
    except ValueError:
        return False


def _as_sent(text: str | None) -> object:
    fields = json.loads(text or "")
    if isinstance(fields, dict):
        fields.pop(CONTEXT_KEY, None)
    return fields
