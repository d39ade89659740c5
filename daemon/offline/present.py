"""A stream's belief as its daemon has it, from the journal alone."""

import contextlib
from pathlib import Path

from threadpoolctl import threadpool_limits

from nextshot.adapters.journal.store import read_checkpoints, read_journal
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.skips import Skips
from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import InputError, MeasurementError, SnapshotError
from nextshot.daemon.offline.export import is_pruned
from nextshot.daemon.offline.replay import Run
from nextshot.daemon.streams.follower import fingerprint_of


def present_belief(config: StreamConfig, state_dir: Path, stream: str) -> Estimator:
    """From the newest checkpoint of this config, and the entries after it."""
    config = config.model_copy(update={"seed": read_journal(state_dir, stream)[0]})
    estimator, position = Estimator(config), 0
    for each in reversed(read_checkpoints(state_dir, stream)):
        if each.snapshot and each.fingerprint == fingerprint_of(config):
            with contextlib.suppress(SnapshotError):
                estimator, position = Estimator.restore(config, each.snapshot), each.position
    if not position and is_pruned(state_dir, stream):
        raise InputError(
            "no checkpoint is of this config, and keep_days has deleted older measurements; "
            "use the config that the daemon runs with"
        )
    run = Run(estimator, Skips())
    with threadpool_limits(1):
        for entry in read_journal(state_dir, stream, position)[1]:
            with contextlib.suppress(MeasurementError):  # the daemon leaves it out too
                run.apply(Record(0, entry))
    return run.estimator
