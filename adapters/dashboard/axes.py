"""Chooses an axis's offset and SI prefix, so that its ticks are short numbers."""

import math
from typing import TypedDict

import numpy as np

from nextshot.adapters.terminal.quantities import Scale, format_alike
from nextshot.algorithms.numerics.arrays import Array

_FINE = 1e-4  # values that differ by less than this share are drawn as offsets


class Axis(TypedDict):
    """A value is drawn at (value - offset) / factor."""

    offset: float
    factor: float
    unit: str


def choose_axis(values: Array, unit: str) -> Axis:
    values = values[np.isfinite(values)]
    if not values.size:
        return Axis(offset=0.0, factor=1.0, unit=unit)
    span, middle, offset = float(np.ptp(values)), float(np.median(values)), 0.0
    if 0 < span < _FINE * abs(middle):
        # A round offset, which stays put while the estimate wanders a little.
        offset = round(middle, -math.ceil(math.log10(span)))
    scale = Scale.choose(float(np.abs(values - offset).max()), unit)
    label = scale.unit
    if scale.power and not scale.prefixed:
        label = f"1e{scale.power} {label}".rstrip()
    if offset:
        step = 10.0 ** math.ceil(math.log10(span))
        digits = format_alike([offset], offset, min(10 * step, abs(offset)), unit)
        label = f"{label or 'offset'} from {digits}"
    return Axis(offset=offset, factor=10.0**scale.power, unit=label)
