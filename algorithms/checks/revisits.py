"""Whether readings go back over settings that were measured before, or on into new ones."""

from collections.abc import Mapping

import numpy as np

from nextshot.algorithms.config import SettingConfig
from nextshot.algorithms.numerics.arrays import Array

_SLANT = 1e-7
_ENOUGH, _IN_ORDER = 0.3, 0.8  # shares of the rows


def revisited(settings: Mapping[str, SettingConfig], earlier: Array, later: Array) -> bool:
    """Of the later rows, enough lie within the reach of the earlier ones in every direction.

    The directions are along each setting, and very slightly off it. Those tell that the rest of a
    raster's line is new, although it is inside the box round the lines before it.
    """
    if not (len(earlier) and len(later)):
        return False
    if not settings:
        return True
    low, high = np.array([each.bounds for each in settings.values()]).T
    axes = np.eye(len(low)) / np.where(high > low, high - low, 1.0)
    slants = _SLANT * np.vstack([axes, -axes])
    directions = (axes[:, None] + slants).reshape(-1, len(low))
    before, after = (directions.dot((each - low).T) for each in (earlier, later))
    inside = (before.min(axis=1)[:, None] <= after) & (after <= before.max(axis=1)[:, None])
    return bool(inside.all(axis=0).mean() > _ENOUGH)


def swept(settings: Array) -> bool:
    """Whether these rows mostly step along some setting in order."""
    for column in settings.T:
        steps = np.sign(np.diff(column))
        steps = steps[steps != 0]
        if len(steps) > len(column) / 10 + 2 and np.mean(steps[1:] == steps[:-1]) > _IN_ORDER:
            return True
    return False
