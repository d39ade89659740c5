"""A recording through the estimator, with no broker."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain

from nextshot.adapters.entries import Entry
from nextshot.adapters.recordings.records import Record
from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig

DEFAULT_SEED = 0  # so that a replay repeats

Watcher = Callable[[Entry, Estimator], None]


def replay(
    config: StreamConfig, records: Iterable[Record], watchers: Sequence[Watcher] = ()
) -> Estimator:
    """The belief after at least one record. Each watcher sees it after every entry."""
    rest = iter(records)
    first = next(rest)
    seed = next(each for each in (config.seed, first.seed, DEFAULT_SEED) if each is not None)
    estimator = Estimator(config.model_copy(update={"seed": seed}))
    for record in chain([first], rest):
        record.entry.apply(estimator)
        for watch in watchers:
            watch(record.entry, estimator)
    return estimator
