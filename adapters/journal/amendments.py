"""Entries that change what earlier ones mean: retractions, and priors taken from other streams.

A belief is made from the entries as amended. So is an export, which therefore replays in one pass.
"""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

from nextshot.adapters.journal.entries import AMENDING, Details, Entry, Selection
from nextshot.adapters.journal.layout import Row, decode_entry, marks

_MEASUREMENTS = "SELECT id, arrived, run FROM entries WHERE command IS NULL"


class Amendments:
    """From a journal's entries with their positions, or from its resets and amendments alone."""

    def __init__(self, entries: Iterable[tuple[int, Entry | None]] = ()) -> None:
        self._orders: list[tuple[int, Selection, bool]] = []  # and whether it retracts
        self._taken: dict[int, dict[str, tuple[float, float]]] = {0: {}}  # by the reset before
        self._given_at: dict[int, float] = {}
        self._taken_at: dict[int, float | None] = {}
        self._simulated: set[int] = set()  # the resets after which a simulated prior was taken
        self.reset = 0
        # Where a rebuild's instrument starts from. Only `Journal.amendments` looks it up.
        self.report_before_reset: Entry | None = None
        for position, entry in entries:
            if entry and entry.command:
                self.add(position, entry)

    def add(self, position: int, entry: Entry) -> None:
        details = entry.details or Details()
        if entry.command == "reset":
            self.reset, self._taken[position] = position, {}
        elif entry.command == "prior":
            self._taken[self.reset] = (details.priors or {}) | self.taken  # the first stands
            self._taken_at.setdefault(self.reset, entry.arrived)
            if details.simulated:
                self._simulated.add(self.reset)
        elif details.which:
            self._orders.append((position, details.which, entry.command == "retract"))
            self._given_at[position] = entry.arrived or 0.0
        elif entry.command == "restore" and (last := self._last_retraction()):
            self._orders.remove(last)

    @property
    def taken(self) -> dict[str, tuple[float, float]]:
        """Since the last reset."""
        return self._taken[self.reset]

    @property
    def taken_at(self) -> float | None:
        """When the first of those was."""
        return self._taken_at.get(self.reset)

    @property
    def has_simulated_prior(self) -> bool:
        return self.reset in self._simulated

    @property
    def fingerprint(self) -> str:
        """Of the retractions since the last reset, so empty if there are none."""
        return "".join(
            f"{position} {which.model_dump_json()} {retracts};"
            for position, which, retracts in self._orders
            if position > self.reset
        )

    def spans(self) -> list[tuple[float, float]]:
        """Of time, in which all runs are retracted."""
        orders = [
            (which.span[0], min(which.span[1], self._given_at[position]), retracts)
            for position, which, retracts in reversed(self._orders)
            if which.run is None
        ]
        pieces = pairwise(sorted({end for order in orders for end in order[:2]}))
        return [
            (start, end)
            for start, end in pieces
            if next((x for since, until, x in orders if since <= start and end <= until), False)
        ]

    def amended(self, position: int, entry: Entry) -> Entry:
        if self._orders and (found := entry.measurement):
            is_out = self._is_retracted(position, entry.arrived or 0.0, found.run or "")
            return replace(entry, retracted=True) if is_out else entry
        return entry

    def in_effect(self, entries: Iterable[tuple[int, Entry]], after: int = 0) -> Iterator[Entry]:
        """With each prior moved up to the start of the run that it holds for."""
        if not after:
            yield from self._prior_after(0)
        for position, entry in entries:
            if entry.command != "prior":
                yield self.amended(position, entry)
            if entry.command == "reset":
                yield from self._prior_after(position)

    def would_change(self, order: Entry, database: sqlite3.Connection) -> bool:
        """Whether a new retraction, or its undoing, has a measurement to act on since the reset."""
        if not (which := order.details and order.details.which):
            return self._last_retraction() is not None
        span = which.span_at(order.arrived or 0.0)
        query = f"{_MEASUREMENTS} AND id > ? AND arrived BETWEEN ? AND ? AND run = coalesce(?, run)"
        with contextlib.closing(database.execute(query, (self.reset, *span, which.run))) as rows:
            return any(self._is_retracted(*row) != (order.command == "retract") for row in rows)

    def last_kept(self, database: sqlite3.Connection, until: int) -> float | None:
        query = f"{_MEASUREMENTS} AND id <= ? ORDER BY id DESC"
        with contextlib.closing(database.execute(query, (until,))) as rows:
            return next((row[1] for row in rows if not self._is_retracted(*row)), None)

    def _is_retracted(self, position: int, arrived: float, run: str) -> bool:
        """The last order that names a measurement decides. None reaches a later measurement."""
        for at, which, retracts in reversed(self._orders):
            if at > position and which.holds(arrived, run, self._given_at[at]):
                return retracts
        return False

    def _last_retraction(self) -> tuple[int, Selection, bool] | None:
        return next((each for each in reversed(self._orders) if each[2]), None)

    def _prior_after(self, reset: int) -> Iterator[Entry]:
        if priors := self._taken.get(reset):
            details = Details(priors=priors, simulated=reset in self._simulated or None)
            yield Entry(command="prior", arrived=self._taken_at[reset], details=details)


def select_amendments(database: sqlite3.Connection, until: int) -> Amendments:
    among = ("reset", *AMENDING)
    rows: list[Row] = database.execute(
        "SELECT id, arrived, command, CAST(measurement AS BLOB) FROM entries INDEXED BY commands "
        f"WHERE command IS NOT NULL AND id <= ? AND command IN ({marks(among)}) ORDER BY id",
        (until, *among),
    ).fetchall()
    return Amendments((row[0], decode_entry(row)) for row in rows)
