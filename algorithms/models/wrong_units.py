"""Notices a prior that is far off the scale of the settings, as one in MHz is beside a sweep in Hz.

Such a parameter is *idle*: no value in its prior changes the predictions. That alone may be meant.
It counts as a slip only if the parameter comes to matter once it, or a setting, is multiplied by a
power of a thousand. A parameter's *effect* is the largest change in the predictions when it is
drawn again, over their range, for the median draw.

The opposite slip, a frequency that is far too high, shows as an effect of the least nudge to a
setting.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from nextshot.algorithms.config import ParameterConfig
from nextshot.algorithms.models.probing import Trial
from nextshot.algorithms.numerics.arrays import Array, Values

_FACTORS = [10.0 ** (sign * power) for power in (3, 6, 9, 12) for sign in (1, -1)]
_IDLE = 0.01  # the effect below which a parameter is idle
_IDLE_ABOUT_ZERO = 3e-4  # the same for a range that holds 0, as that of a small correction does
_MATTERS = 0.1  # the effect that it must have in another unit
_NUDGE = 1e-8  # of a setting's range, which no instrument resolves
_STRAIGHT = 1e-6  # the curvature, beside the slope, below which a parameter is linear


def wrong_units(trial: Trial) -> Iterator[str]:
    for cause in (*_idle_parameters(trial), *_frantic_settings(trial)):
        yield f"{cause}; is a unit wrong? None is ever converted"
        return


def _idle_parameters(trial: Trial) -> Iterator[str]:
    idle = [name for name, prior in trial.priors.items() if _is_idle(trial, name, prior)]
    if not idle:
        return
    groups = [[name] for name in idle]
    if len(idle) > 1:
        groups.append(idle)
    groups += ([name] for name in _continuous(trial))
    best: dict[str, float] = {}
    for group, factor in itertools.product(groups, _FACTORS):
        values = trial.values | {name: trial.values[name] * factor for name in group}
        revived = _revived(trial, values, idle)
        if sum(revived.values()) > sum(best.values()):
            best = revived
    if best:
        yield (
            f"no value in the prior of {' or '.join(best)} changes the predictions over the range "
            "of the settings, which seem to be on another scale by powers of ten"
        )


def _frantic_settings(trial: Trial) -> Iterator[str]:
    """With a second setting, such as the length of a pulse, the fringes can be made slow."""
    names = _continuous(trial)
    for name in names:
        setting = trial.settings[name]
        if len(names) > 1 or setting.step or setting.values or setting.scale == "log":
            continue
        low, high = setting.bounds
        nudged = trial.values[name] + _NUDGE * (high - low)
        if _effect(trial, trial.values, name, nudged) > _MATTERS:
            yield f"most of the prior has millions of fringes over the range of {name}"


def _continuous(trial: Trial) -> list[str]:
    """The settings that a model can be tried at any value of."""
    return [name for name, x in trial.settings.items() if not x.labels and name != trial.trace]


def _is_idle(trial: Trial, name: str, prior: ParameterConfig) -> bool:
    draws = trial.values[name]
    holds_zero = draws.min() <= 0 <= draws.max()
    if holds_zero and prior.normal:  # This says that it is known to be small.
        return False
    limit = _IDLE_ABOUT_ZERO if holds_zero else _IDLE
    # A narrow prior has no effect either, but then its value does.
    others = (np.roll(draws, 1), 2 * draws, draws / 2)
    return all(_effect(trial, trial.values, name, other) < limit for other in others)


def _revived(trial: Trial, values: Values, idle: list[str]) -> dict[str, float]:
    """The effects of those that matter at these values."""
    effects = {name: _effect(trial, values, name, np.roll(values[name], 1)) for name in idle}
    return {
        name: effect
        for name, effect in effects.items()
        if effect > _MATTERS and not _is_linear(trial, values, name)
    }


def _is_linear(trial: Trial, values: Values, name: str) -> bool:
    """Any amplitude or offset would matter if it were large enough, so that shows nothing."""
    steps = (trial.predict(values | {name: values[name] * factor}) for factor in (1, 2, 3))
    first, middle, last = steps
    curvature = np.nanmax(np.abs(first - 2 * middle + last))
    return bool(curvature <= _STRAIGHT * np.nanmax(np.abs(last - first)))


def _effect(trial: Trial, values: Values, name: str, other: Array) -> float:
    before = trial.usual if values is trial.values else trial.predict(values)
    after = trial.predict(values | {name: other})
    change = np.nan_to_num(np.abs(after - before)).max(axis=(0, 1))
    return float(np.median(change) / (trial.size(before) + 1e-300))
