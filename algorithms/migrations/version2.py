"""From format 2 to 3, which added two notes to each recent row, older rows, and a guide."""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms.migrations.version4 import EVIDENCE, SCORE
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.readings.rows import SETTINGS
from nextshot.algorithms.snapshots.state import State


def upgrade(old: State, models: Sequence[Model]) -> State:
    belief = old["belief"]
    history = belief["regime"]["history"]
    table = history["table"]["table"]
    notes = SETTINGS + len(models[0].setting_names)
    table = np.insert(table, notes + SCORE, [table[:, notes + EVIDENCE], 0 * table[:, 0]], axis=1)
    ledger = {"whole": {"table": {"table": table[:0]}}, "leaps": np.empty((0, 3))}
    regime = {"guide": None, "ledger": ledger, "relaxed_to": belief["regime"]["dispersion"]}
    regime |= belief["regime"] | {"history": history | {"table": {"table": table}}}
    belief = {"blackout": None, "dropped": 0, "dark_rows": 0} | belief | {"regime": regime}
    return old | {"belief": belief, "clock": old["clock"] | {"pace": 0.0}}
