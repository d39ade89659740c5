"""Notices a fringe that a setting's step aliases, so that two frequencies in the prior look alike.

On a grid, a fringe is known only by the phase θ that it gains in one step, and θ looks like 2π - θ.
So a prior that lies across a multiple of π is ambiguous. One that lies between two multiples is
deliberate undersampling, and is fine. A second channel or setting can tell θ from -θ, and then only
a prior wider than 2π is ambiguous.

For each draw, the prediction y has the angular frequency ω along the setting, with ω² = Σy''²/Σy'².
It is a fringe, and not a line or a decay, if its slope is reversed half a period on.
"""

from collections.abc import Iterator

import numpy as np

from nextshot.algorithms.config import SettingConfig
from nextshot.algorithms.models.probing import Trial
from nextshot.algorithms.numerics.arrays import Array

_LAG = 1e-4  # of a step
_REVERSED = -0.8  # the correlation of the slopes, half a period apart
_MARGIN = 0.1  # the share of the prior that must lie on each side
_ROUGHNESS = 1.15  # the factor by which a frequency may be misjudged


def aliasing(trial: Trial) -> Iterator[str]:
    for name, setting in trial.settings.items():
        step = _step_of(setting)
        if not step or name == trial.trace:
            continue
        half_turns = _frequencies(trial, name, step) * step / np.pi
        if np.isfinite(half_turns).mean() < 0.5:
            continue
        low, high = np.nanquantile(half_turns, [_MARGIN, 1 - _MARGIN])
        if len(trial.usual) > 1 or len(trial.settings) > 1:
            is_ambiguous = high / _ROUGHNESS - low > 2
        else:
            is_ambiguous = np.floor(low * _ROUGHNESS) < np.floor(high / _ROUGHNESS)
        if is_ambiguous:
            period = 2 * step / np.nanmax(half_turns)
            yield (
                f"the prior has fringes with a period as short as {period:.2g} in {name}, whose "
                f"step of {step:g} aliases them, so that different frequencies give the same "
                "readings; make the step under half that period, or narrow the prior"
            )


def _step_of(setting: SettingConfig) -> float | None:
    """Its step, or that of a list of evenly spaced values."""
    gaps = np.diff(np.unique(setting.numbers))
    if len(gaps) > 2 and not setting.labels and np.allclose(gaps, gaps[0], atol=0):
        return float(gaps[0])
    return setting.step


def _frequencies(trial: Trial, name: str, step: float) -> Array:
    """Of each draw, in radians for each unit of the setting; NaN where it is no fringe."""
    lag = _LAG * step
    # Off the grid, or a fringe of just two steps would be seen at one phase only.
    places = trial.values[name] + step * np.linspace(0, 1, len(trial.values[name]))[:, None]

    def slopes(offset: Array | float) -> Array:
        here, beside = (trial.predict(trial.values | {name: places + offset + x}) for x in (0, lag))
        return np.asarray(np.nan_to_num(beside - here))

    def dot(first: Array, second: Array) -> Array:
        return np.asarray((first * second).sum(axis=(0, 1)))

    own = slopes(0.0)
    bend = slopes(lag) - own
    frequencies = np.sqrt(dot(bend, bend) / dot(own, own)) / lag
    later = slopes(np.nan_to_num(np.pi / frequencies, posinf=0.0))
    correlation = dot(own, later) / np.sqrt(dot(own, own) * dot(later, later))
    return np.where(correlation < _REVERSED, frequencies, np.nan)
