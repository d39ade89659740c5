"""A recording through the estimator, with no broker."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from threadpoolctl import threadpool_limits

from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.journal.entries import Entry
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.skips import Skip, Skips
from nextshot.adapters.recordings.trace import TraceWriter
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Estimate
from nextshot.daemon.offline.playback import Playback

DEFAULT_SEED = 0  # so that a replay repeats
_ENTRIES_BETWEEN_SNAPSHOTS = 32


def replay(playback: Playback, plot: Path | None, trace: Path | None) -> Estimate:
    watchers: list[Callable[[Entry, Estimator], None]] = []
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # as in the daemon, so that sums round alike
        if writer := trace and TraceWriter(stack.enter_context(replacing(trace))):
            watchers.append(writer)
        if plot:
            # matplotlib takes longer to import than most replays take to run.
            from nextshot.adapters.plots.figure import plot_format, save_figure
            from nextshot.adapters.plots.history import History

            kind, history = plot_format(plot), History(playback.config)
            picture = stack.enter_context(replacing(plot))
            watchers.append(history)
        with playback.showing_progress() as records:
            first = next(records)
            seeds = (playback.config.seed, first.seed, DEFAULT_SEED)
            seed = next(each for each in seeds if each is not None)
            run = _Run(Estimator(playback.config.model_copy(update={"seed": seed})), playback.skips)
            for record in chain([first], records):
                if run.apply(record):
                    for watch in watchers:
                        watch(record.entry, run.estimator)
        if plot:
            save_figure(history, run.estimator, picture, kind)
        final = run.estimator.estimate()
        if writer:
            writer.finish(final)
        return final


class _Run:
    """Leaves out a measurement that makes a user's model function throw, as the daemon does."""

    def __init__(self, estimator: Estimator, skips: Skips) -> None:
        self.estimator, self._skips = estimator, skips
        self._may_throw = any(model.function for model in estimator.config.models.values())
        self._snapshot = b""
        self._since: list[Entry] = []

    def apply(self, record: Record) -> bool:
        if not self._may_throw:
            record.entry.apply(self.estimator)
            return True
        if not self._snapshot or len(self._since) >= _ENTRIES_BETWEEN_SNAPSHOTS:
            self._snapshot, self._since = self.estimator.snapshot(), []
        try:
            record.entry.apply(self.estimator)
        except Exception as error:
            self._skips.add(Skip.FAILED, record.line, f"the model raised {error!r:.300}")
            # The update may be half done.
            self.estimator = Estimator.restore(self.estimator.config, self._snapshot)
            for entry in self._since:
                entry.apply(self.estimator)
            return False
        self._since.append(record.entry)
        return True
