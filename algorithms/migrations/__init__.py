"""Brings the state in a snapshot of an earlier format up to date, one format at a time.

With `keep_days` the journal is not whole, so a snapshot may be all that is left of its readings.
Each step writes only the keys that the next one reads.
"""

from collections.abc import Sequence

from nextshot.algorithms.migrations import version1, version2, version3, version4
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.snapshots.state import State

_STEPS = (version1.upgrade, version2.upgrade, version3.upgrade, version4.upgrade)


def upgrade(version: int, state: State, models: Sequence[Model]) -> State:
    for step in _STEPS[version - 1 :]:
        state = step(state, models)
    return state
