"""Brings a snapshot of format 2 up to date. It had no audit, which starts from its history."""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.checks.history import EVIDENCE, SCORE
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import SETTINGS
from nextshot.algorithms.snapshots.state import State


def upgrade(old: State, models: Sequence[Model]) -> State:
    new, belief = Supervisor(models, old["seed"]).state(), old["belief"]
    history, notes = belief["regime"]["history"], SETTINGS + len(models[0].setting_names)
    table = history["table"]["table"]
    table = np.insert(table, notes + SCORE, [table[:, notes + EVIDENCE], 0 * table[:, 0]], axis=1)
    regime = new["regime"] | belief["regime"] | {"history": history | {"table": {"table": table}}}
    regime["ledger"]["box"] = corners_of(history["box"])
    return old | {
        "belief": new | belief | {"regime": regime},
        "clock": old["clock"] | {"pace": 0.0},
    }


def corners_of(box: Array) -> Array:
    """A box round no rows at all was infinite."""
    return box if np.isfinite(box).all() else box[:0]
