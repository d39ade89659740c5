"""Which measurements `keep_days` may delete. A wrong clock must not make young ones look old."""

import sqlite3
import time

from nextshot.adapters.journal.layout import last_report_row
from nextshot.algorithms.messages import is_simulated

_MOST_ROWS = 20_000  # at one time
_STEP_SECONDS = 60.0  # A smaller step of the clock is of no account.
_PROBATION_SECONDS = 86_400.0


class Retention:
    """After the wall clock has jumped ahead, nothing is deleted until it has stood for a day."""

    def __init__(self) -> None:
        self._trusted_offset = time.time() - time.monotonic()
        self._trusted_at = time.monotonic()

    def last_to_delete(
        self, database: sqlite3.Connection, pruned: int, before: float
    ) -> int | None:
        """The position up to which measurements can go, if there are any.

        They go in order, up to the first that is young. So one with a date in the past takes no
        others with it. One with a date in the future does not count as young, and holds none up.
        The newest always stays, as it says where the instrument stands.
        """
        if not self._trusts_the_clock():
            return None
        (young,) = database.execute(
            "SELECT coalesce(min(id), ?1 + ?2 + 1) FROM entries "
            "WHERE id > ?1 AND id <= ?1 + ?2 AND arrived BETWEEN ?3 AND ?4",
            (pruned, _MOST_ROWS, before, time.time()),
        ).fetchone()
        found: int | None = database.execute(
            "SELECT max(id) FROM entries WHERE id > ? AND id < ? AND arrived < ? "
            "AND id < (SELECT min(position) FROM checkpoints) "
            "AND id < (SELECT id FROM entries WHERE command IS NULL ORDER BY id DESC LIMIT 1)",
            (pruned, young, before),
        ).fetchone()[0]
        return found

    def _trusts_the_clock(self) -> bool:
        steady = time.monotonic()
        offset = time.time() - steady
        is_ahead = offset > self._trusted_offset + _STEP_SECONDS
        if is_ahead and steady - self._trusted_at < _PROBATION_SECONDS:
            return False
        self._trusted_offset = offset
        self._trusted_at = steady
        return True


def delete_up_to(database: sqlite3.Connection, until: int) -> None:
    """While a simulation runs, the last word on where the real instrument stands is spared."""
    newest = "SELECT run FROM entries WHERE command IS NULL ORDER BY id DESC LIMIT 1"
    (run,) = database.execute(newest).fetchone()
    spared = last_report_row(database, until) if is_simulated(run) else None
    database.execute(
        "DELETE FROM entries WHERE id <= ? AND id != ? AND (command IS NULL OR command = 'moved')",
        (until, spared[0] if spared else 0),
    )
