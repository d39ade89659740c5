"""A stream's belief as its daemon has it, from the journal alone."""

import contextlib

from threadpoolctl import threadpool_limits

from nextshot.adapters.journal.reading import StoredJournal
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms import Estimator
from nextshot.algorithms.chain import with_taken
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import InputError, MeasurementError, SnapshotError
from nextshot.daemon.offline.replay import Run
from nextshot.daemon.streams.fingerprints import fingerprint_of, fits


def present_belief(config: StreamConfig, journal: StoredJournal) -> Estimator:
    """From the newest checkpoint of this config, and the entries after it."""
    config = config.model_copy(update={"seed": journal.seed})
    estimator, position, amendments = Estimator(config), 0, journal.amendments
    taken = with_taken(config, amendments.taken)
    fingerprint = fingerprint_of(taken, amendments.fingerprint)
    for each in reversed(journal.checkpoints):
        if (
            each.snapshot
            and fits(each.fingerprint, fingerprint)
            and each.position >= amendments.reset
        ):
            with contextlib.suppress(SnapshotError):
                estimator, position = Estimator.restore(taken, each.snapshot), each.position
    if not position and journal.pruned > amendments.reset:
        raise InputError(
            "no checkpoint is of this config, and keep_days has deleted older measurements; "
            "use the config that the daemon runs with"
        )
    estimator.prior_time = amendments.taken_at if position else None
    run = Run(estimator, Skips(), config)
    with threadpool_limits(1):
        for entry in journal.entries(position):
            with contextlib.suppress(MeasurementError):  # the daemon leaves it out too
                run.apply(Record(0, entry))
    return run.estimator
