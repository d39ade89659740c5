"""What goes into a journal, and the rule that makes a numbered entry count once."""

import json
import sqlite3
from collections.abc import Sequence
from typing import Literal, NamedTuple

from nextshot.adapters.journal.entries import Command
from nextshot.adapters.journal.layout import marks

Outcome = Literal["accepted", "repeat", "conflict", "void"]  # void: nothing to retract or restore


class Record(NamedTuple):
    """An entry as it is stored: a measurement's JSON, or a command with that of any details."""

    arrived: float
    run: str | None
    seq: int | None
    command: Command | None
    measurement: str | None


def sort_out(database: sqlite3.Connection, records: Sequence[Record]) -> list[Outcome]:
    """Which records are new, to the journal and among themselves."""
    seqs: dict[str, list[int]] = {}
    for record in records:
        if record.seq is not None:
            seqs.setdefault(record.run or "", []).append(record.seq)
    known = {
        (run, seq): content
        for run, numbers in seqs.items()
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
    """A resend may have its keys in another order."""
    try:
        return stored == sent or bool(json.loads(stored or "") == json.loads(sent or ""))
    except ValueError:
        return False
