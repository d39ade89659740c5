"""A stream's present belief, as the start of a compiled filter."""

from pathlib import Path
from typing import NamedTuple

from nextshot.adapters.journal.reading import StoredJournal
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.numerics.arrays import Array
from nextshot.daemon.offline.present import present_belief

_DRAWS = 20_000


class StartingBelief(NamedTuple):
    config: StreamConfig  # with the priors that it has taken from other streams
    draws: dict[str, Array]
    measurements: int
    warnings: list[str]


def starting_belief(config: StreamConfig, state: Path, name: str) -> StartingBelief:
    """Raises InputError unless one Gaussian can stand for it. The daemon may be running."""
    journal = StoredJournal(state, name)
    estimator = present_belief(config, journal)
    if not estimator.count:
        raise InputError(f"--from-belief: the stream {name!r} has no measurements yet")
    health = estimator.estimate().health
    if health.modes > 1:
        raise InputError(
            f"--from-belief: the stream {name!r} still allows {health.modes} separate answers, "
            "and the filter can hold only one; measure more first"
        )
    warnings = [*journal.warnings(), *(each.message for each in health.warnings)]
    return StartingBelief(estimator.config, estimator.sample(_DRAWS), estimator.count, warnings)
