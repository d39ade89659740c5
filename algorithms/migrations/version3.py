"""From format 3 to 4, whose planner keeps the last settings."""

from collections.abc import Sequence

from nextshot.algorithms.models.model import Model
from nextshot.algorithms.readings.rows import SETTINGS
from nextshot.algorithms.snapshots.state import State


def upgrade(old: State, models: Sequence[Model]) -> State:
    blackout, regime = old["belief"]["blackout"], old["belief"]["regime"]
    rows = (blackout["dark"] if blackout else regime["history"])["table"]["table"]
    last = rows[-1:, SETTINGS : SETTINGS + len(models[0].setting_names)].tolist() * 3
    planner = old["planner"] | {"last": last, "left_out": 0, "missed": False}
    return old | {"planner": planner, "clock": old["clock"] | {"owed": 0.0}}
