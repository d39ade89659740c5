"""How far each unknown can move before the formula stops being linear in it."""

import numpy as np

from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings

_STEPS = 0.5 ** np.arange(1, 36)  # in z
_ROWS = 16
_BEND = 0.1  # the share by which a step's effect may differ from twice that of half the step


def reaches(model: Model, point: Array, rows: Array) -> Array:
    """In z, at the settings of some of the last of these rows."""
    readings, d = Readings(rows[-_ROWS * 7 :][:: -7 if len(rows) > _ROWS else 1], True), len(point)
    moves = np.kron(np.eye(d), np.r_[_STEPS, -_STEPS, 0.0])
    values = model.space.values((point[:, None] + moves)[:, :, None])
    predicted = model.predict(values, readings, (moves.shape[1], len(readings)))
    predicted = predicted.reshape(d, -1, len(readings))
    changes = (predicted[:, :-1] - predicted[:, -1:]).reshape(d, 2, len(_STEPS), -1)
    whole, halves = changes[:, :, :-1], 2 * changes[:, :, 1:]
    bend, size = (np.nansum(np.square(each), axis=(1, 3)) for each in (whole - halves, halves))
    straight = bend <= _BEND**2 * size
    # A long step can seem straight by landing on another fringe.
    return np.asarray(_STEPS[(straight[:, :-1] & straight[:, 1:]).argmax(axis=1)])
