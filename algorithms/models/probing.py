"""What a model shows when it is tried on draws from its prior, at settings from all over."""

from collections.abc import Callable, Mapping

import numpy as np

from nextshot.algorithms.config import ParameterConfig, SettingConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.knobs import Knobs
from nextshot.algorithms.numerics.arrays import Array, Values

SHAPE = (32, 96)  # settings, and draws


def spread_settings(settings: Mapping[str, SettingConfig], rng: np.random.Generator) -> Values:
    """As columns."""
    strata = np.array([rng.permutation(SHAPE[0]) for _ in settings])
    return Knobs(settings).columns((strata + rng.random(strata.shape)) / SHAPE[0])


def is_periodic(
    name: str,
    prior: ParameterConfig,
    predict: Callable[[Values], Array],
    probe: Values,
    off_grid: Values,
) -> bool:
    """Whether the predictions repeat after exactly the width of the parameter's prior."""
    if not prior.uniform or prior.periodic is False or prior.limits or prior.revert:
        return False
    # Readings need not be on the grid, so only the user can say that it is safe to rely on.
    probe = probe if prior.periodic else probe | off_grid
    width, usual = prior.uniform[1] - prior.uniform[0], predict(probe)
    whole, part = (
        np.abs(predict({**probe, name: probe[name] + turn * width}) - usual)[np.isfinite(usual)]
        for turn in (1.0, 0.37)
    )
    # The tolerance lets [-3.14, 3.14] through. A narrow line, seldom hit, can repeat by chance.
    tolerance = 0.003 * part.max(initial=0)
    repeats = bool(whole.max(initial=0) < tolerance and np.mean(part > tolerance) > 0.02)
    if prior.periodic and not repeats:
        raise ConfigError(
            f"parameters.{name}: periodic, but the formula does not repeat after the width of "
            "its prior; make that exactly one period"
        )
    return repeats


def has_no_effect(name: str, predict: Callable[[Values], Array], probe: Values) -> bool:
    other = probe | {name: probe[name][::-1]}
    return np.array_equal(predict(probe), predict(other), equal_nan=True)
