"""A recording as the entries that one stream would have taken in, had they come live."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from nextshot.adapters.recordings.columns import Columns
from nextshot.adapters.recordings.lines import STANDARD_INPUT, display_name, read_lines
from nextshot.adapters.recordings.reading import read_records
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.repeats import without_repeats
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError, InputError, MeasurementError


class Playback:
    """The usable records of a file. The rest are counted in `skips`."""

    def __init__(self, path: Path, stream: str, checker: Estimator) -> None:
        self.config, self.stream = checker.config, stream
        self.skips = Skips()
        self._path, self._checker = path, checker
        # A pipe has no size, and can be read only once.
        self._size = path.stat().st_size if path != STANDARD_INPUT and path.is_file() else None
        self._used = 0

    @contextmanager
    def showing_progress(self) -> Iterator[Iterator[Record]]:
        """The records, at least one, with a progress bar if there is a terminal to show it."""
        if not sys.stderr.isatty():
            yield self._records(None)
            return
        columns = (
            TextColumn("Replaying"),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
        )
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
            task = progress.add_task("", total=self._size)
            yield self._records(lambda done: progress.update(task, completed=done))

    def rehearse(self) -> None:
        """Raises now whatever reading the file would raise, unless it can be read only once."""
        if self._size is not None:
            for _ in self._records(None):
                pass

    def _records(self, on_progress: Callable[[int], None] | None) -> Iterator[Record]:
        self.skips.clear()
        self._used = 0
        try:
            found = read_records(read_lines(self._path, on_progress), self._columns, self.skips)
            yield from without_repeats(filter(self._is_usable, found), self.skips)
            self._require_most_usable()
        except ConfigError:
            raise
        except InputError as error:
            raise InputError(printable(f"{display_name(self._path)}: {error}")) from None

    def _columns(self) -> Columns:
        try:
            return Columns.of(self.config, self._checker.channels)
        except ConfigError as error:
            raise ConfigError(f"streams.{self.stream}.{error}") from None

    def _is_usable(self, record: Record) -> bool:
        measurement = record.entry.measurement
        try:
            if measurement is not None:
                self._checker.check(measurement)
                clocks = (measurement.time, self.config.interval, record.entry.arrived)
                if clocks == (None, None, None) and self.config.drifts:
                    raise MeasurementError(
                        "a parameter drifts, but this has no time; name a time column under "
                        f"[streams.{self.stream}.columns], or set the stream's interval"
                    )
        except MeasurementError as error:
            self.skips.add(Skip.UNREADABLE, record.line, str(error))
            return False
        self._used += 1
        return True

    def _require_most_usable(self) -> None:
        # The few rows that get through a wrong unit or column would give a wrong answer.
        late = self.skips.counts[Skip.FAILED]
        used, unusable = self._used - late, self.skips.counts[Skip.UNREADABLE] + late
        if not used or unusable > used:
            count = f"only {used:,} of {used + unusable:,} rows" if used else "no rows"
            reason = self.skips.first_reason()
            raise InputError(f"{count} could be used" + (f"; {reason}" if reason else ""))
