"""Designs to fall back on while the belief is behind the instrument.

The best design, repeated, would tell less and less, and in a search it would leave aliases. So
these are drawn at random, the better ones more often, and none twice.
"""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.design.choices import picked
from nextshot.algorithms.design.utility import Columns
from nextshot.algorithms.numerics.arrays import Array, Values
from nextshot.algorithms.readings.position import Position

SIZE = 64
_CHOOSINESS = 3  # a design's chance goes as its worth to this power
_LEAST_SHARE = 0.05  # of the best's worth: one that is worth less is no stand-in


class Reserve(NamedTuple):
    designs: list[dict[str, float]]
    means: Values  # of the quantities that the limits name
    last: Position


def draw(settings: Columns, worth: Array, rng: np.random.Generator) -> list[dict[str, float]]:
    worth = np.fmax(worth, 1e-300)
    distinct = np.unique(np.hstack(list(settings.values())), axis=0, return_index=True)[1]
    good = distinct[worth[distinct] >= _LEAST_SHARE * worth[distinct].max()]
    keys = _CHOOSINESS * np.log(worth[good]) + rng.gumbel(size=good.size)
    return [picked(settings, index) for index in good[np.argsort(-keys)[:SIZE]]]
