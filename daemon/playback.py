"""A recording as the entries that one stream would have taken in, had they come live."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from nextshot.adapters.recordings.columns import Columns, drifts
from nextshot.adapters.recordings.lines import STANDARD_INPUT, display_name, read_lines
from nextshot.adapters.recordings.reading import read_records
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.repeats import without_repeats
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.adapters.report import printable
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError, InputError, MeasurementError


class Playback:
    """The usable records of a file. The rest are counted in `skips`."""

    def __init__(self, path: Path, stream: str, checker: Estimator) -> None:
        self.path = path
        self.skips = Skips()
        self.used = 0
        self._stream = stream
        self._checker = checker

    def records(self, on_progress: Callable[[int], None] | None = None) -> Iterator[Record]:
        try:
            found = read_records(read_lines(self.path, on_progress), self._columns, self.skips)
            yield from without_repeats(filter(self._is_usable, found), self.skips)
            self._require_most_usable()
        except ConfigError:
            raise
        except InputError as error:
            raise InputError(printable(f"{display_name(self.path)}: {error}")) from None

    def _columns(self) -> Columns:
        config = self._checker.config
        anywhere = {name: [setting.bounds[1]] for name, setting in config.settings.items()}
        try:
            return Columns.of(config, list(self._checker.predict(anywhere)))
        except ConfigError as error:
            raise ConfigError(f"streams.{self._stream}.{error}") from None

    def _is_usable(self, record: Record) -> bool:
        measurement, config = record.entry.measurement, self._checker.config
        try:
            if measurement is not None:
                self._checker.check(measurement)
                clocks = (measurement.time, config.interval, record.entry.arrived)
                if clocks == (None, None, None) and drifts(config):
                    raise MeasurementError(
                        "a parameter drifts, but this has no time; name a time column under "
                        "[columns], or set the stream's interval"
                    )
        except MeasurementError as error:
            self.skips.add(Skip.UNREADABLE, record.line, str(error))
            return False
        self.used += 1
        return True

    def _require_most_usable(self) -> None:
        # The few rows that get through a wrong unit or column would give a wrong answer.
        unusable = self.skips.counts[Skip.UNREADABLE]
        if not self.used or unusable > self.used:
            count = (
                f"only {self.used:,} of {self.used + unusable:,} rows" if self.used else "no rows"
            )
            reason = self.skips.first_reason()
            raise InputError(f"{count} could be used" + (f"; {reason}" if reason else ""))


@contextmanager
def progress_bar(path: Path) -> Iterator[Callable[[int], None] | None]:
    """What to tell the bytes read so far, or None if nobody is watching."""
    console = Console(stderr=True)
    if not console.file.isatty():
        yield None
        return
    size = path.stat().st_size if path != STANDARD_INPUT and path.is_file() else None
    columns = (TextColumn("Replaying"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("", total=size)
        yield lambda done: progress.update(task, completed=done)
