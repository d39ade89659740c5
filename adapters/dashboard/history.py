"""What each stream believed, and what happened to it, in one SQLite file of bounded size.

Nothing here is needed to rebuild a belief, so a file that is damaged is set aside.
"""

import contextlib
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic_core import from_json, to_json

from nextshot.algorithms.messages import Estimate

FORMAT_VERSION = 1
MOST_POINTS = 1000  # of a stream
MOST_MARKS = 100  # of a stream, of each kind
_MOST_UNWRITTEN = 50_000

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 4000000;
PRAGMA cache_size = -512;
CREATE TABLE IF NOT EXISTS points (
    stream TEXT NOT NULL,
    position INTEGER NOT NULL,  -- the last entry of the journal that it takes in
    time REAL NOT NULL,  -- seconds since 1970
    count INTEGER NOT NULL,
    figures TEXT NOT NULL,  -- JSON: by model, its probability and each quantity's mean, low, high
    UNIQUE (stream, position)
);
CREATE TABLE IF NOT EXISTS marks (
    stream TEXT NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS marks_by_kind ON marks (stream, kind);
PRAGMA user_version = {FORMAT_VERSION};
"""

Kind = Literal["start", "reload", "reset", "prior", "retraction", "restart", "warning", "rejected"]
Figures = dict[str, tuple[float, dict[str, tuple[float, float, float]]]]


class Point(NamedTuple):
    position: int
    time: float
    measurements: int
    figures: Figures


class Mark(NamedTuple):
    time: float
    kind: Kind
    text: str


def figures_of(estimate: Estimate) -> Figures:
    found: Figures = {}
    for name, model in estimate.models.items():
        rates = {f"drift of {parameter}": rate for parameter, rate in model.drift.items()}
        summaries = (model.parameters | model.derived | rates).items()
        found[name] = model.probability, {key: (x.mean, x.low, x.high) for key, x in summaries}
    return found


class History:
    """`add`, `mark` and `cut` never wait. The others wait for the disk, and are for any thread."""

    def __init__(self, state_dir: Path, report: Callable[[str], None]) -> None:
        self._path, self._report = state_dir / "history" / "history.sqlite", report
        self._unwritten: deque[tuple[str, Point | Mark | int]] = deque(maxlen=_MOST_UNWRITTEN)
        self._database: sqlite3.Connection | None = None
        self._lock, self._trouble = threading.Lock(), ""

    def add(self, stream: str, point: Point) -> None:
        """One at a position that is there already replaces its figures."""
        self._unwritten.append((stream, point))

    def mark(self, stream: str, mark: Mark) -> None:
        self._unwritten.append((stream, mark))

    def cut(self, stream: str, last: int) -> None:
        """The journal ends there, so any later points are those of another."""
        self._unwritten.append((stream, last))

    def flush(self) -> None:
        with self._using() as database:
            if database and self._unwritten:
                self._write(database)

    def read(self, stream: str, position: int, since: float) -> tuple[list[Point], list[Mark]]:
        """From that position and time on, with the point that held at that time."""
        self.flush()
        with self._using() as database:
            if database:
                points = database.execute(
                    "SELECT position, time, count, figures FROM points WHERE stream = ?1 AND "
                    "position >= max(?2, (SELECT coalesce(max(position), 0) FROM points "
                    "WHERE stream = ?1 AND time < ?3)) ORDER BY position",
                    (stream, position, since),
                )
                marks = database.execute(
                    "SELECT time, kind, text FROM marks "
                    "WHERE stream = ? AND time >= ? ORDER BY time",
                    (stream, since),
                )
                found = [Point(at, time, n, from_json(text)) for at, time, n, text in points]
                return found, [Mark(*row) for row in marks]
        return [], []

    def close(self) -> None:
        self.flush()
        with self._lock:
            self._disconnect()

    def _write(self, database: sqlite3.Connection) -> None:
        batch = [self._unwritten.popleft() for _ in range(len(self._unwritten))]
        database.execute("BEGIN IMMEDIATE")
        for stream, item in batch:
            if isinstance(item, Point):
                database.execute(
                    "INSERT INTO points VALUES (?, ?, ?, ?, ?) ON CONFLICT (stream, position) "
                    "DO UPDATE SET count = excluded.count, figures = excluded.figures",
                    (stream, *item[:3], to_json(item.figures).decode()),
                )
            elif isinstance(item, Mark):
                database.execute("INSERT INTO marks VALUES (?, ?, ?, ?)", (stream, *item))
            else:
                kept = "DELETE FROM points WHERE stream = ? AND position > ?"
                database.execute(kept, (stream, item or -1))
        for stream in {name for name, item in batch if isinstance(item, Point)}:
            _thin(database, stream)
        for key in {(name, item.kind) for name, item in batch if isinstance(item, Mark)}:
            database.execute(
                "DELETE FROM marks WHERE rowid IN (SELECT rowid FROM marks WHERE stream = ? AND "
                "kind = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                (*key, MOST_MARKS),
            )
        database.execute("COMMIT")

    @contextlib.contextmanager
    def _using(self) -> Iterator[sqlite3.Connection | None]:
        """None if the file cannot be opened. No failure is raised."""
        with self._lock:
            for _ in range(2):  # the first may find it damaged
                with self._surviving():
                    if self._database is None or not self._path.exists():
                        self._connect()
            with self._surviving():
                yield self._database

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError) as error:
            self._disconnect()
            trouble, code = f"{self._path}: {error}", getattr(error, "sqlite_errorcode", 0) % 256
            unreadable = isinstance(error, ValueError)
            if unreadable or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                trouble += "; it is kept as .damaged, and the history starts afresh"
                for end in ("", "-wal", "-shm"):
                    with contextlib.suppress(OSError):
                        Path(f"{self._path}{end}").replace(f"{self._path}.damaged{end}")
            if trouble != self._trouble:
                self._report(trouble)
            self._trouble = trouble

    def _connect(self) -> None:
        self._disconnect()
        self._path.parent.mkdir(exist_ok=True)
        self._database = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        if (
            version := self._database.execute("PRAGMA user_version").fetchone()[0]
        ) > FORMAT_VERSION:
            raise OSError(f"it has format {version}, of a later release; upgrade nextshot")
        self._database.executescript(_SCHEMA)

    def _disconnect(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None


def _thin(database: sqlite3.Connection, stream: str) -> None:
    """Drops the points whose loss leaves the smallest gap for their age.

    So the last minute, the last night and the last month all keep about as many.
    """
    where = "FROM points WHERE stream = ?"
    while database.execute(f"SELECT count(*) {where}", (stream,)).fetchone()[0] > MOST_POINTS:
        found = database.execute(f"SELECT rowid, time {where} ORDER BY position", (stream,))
        rows: list[Any] = found.fetchall()
        times = np.array([time for _, time in rows])
        odd = np.arange(1, len(rows) - 1, 2)  # never two neighbours at once, nor an end
        loss = (times[odd + 1] - times[odd - 1]) / (times.max() - times[odd] + 1)
        dropped = odd[np.argsort(loss, kind="stable")[: len(rows) // 10]]
        database.executemany("DELETE FROM points WHERE rowid = ?", (rows[i][:1] for i in dropped))
