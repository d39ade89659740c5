"""What a model shows when it is tried on draws from its prior, at settings from all over."""

from collections.abc import Callable, Mapping

import numpy as np

from nextshot.algorithms.config import ParameterConfig, SettingConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.knobs import Knob, Knobs
from nextshot.algorithms.numerics.arrays import Array, Values

SHAPE = (32, 96)  # settings, and draws
FEW_DRAWS = 24  # for a function that is called once for each
FEWEST_DRAWS = 6  # and for a test that calls it with several variants of each
FINE_SHAPE = (512, 24)  # the same, for a `Trial`


class Trial:
    """A model on a probe that is fine enough to meet a narrow line, for the search for slips.

    `values` are the probe, and `usual` the predictions there, as (channels, settings, draws).
    """

    def __init__(
        self,
        predict: Callable[[Values], Array],
        values: Values,
        priors: Mapping[str, ParameterConfig],
        settings: Mapping[str, SettingConfig],
        trace: str | None,
    ) -> None:
        self.predict = predict
        self.values = values
        self.priors = priors
        self.settings = settings
        self.trace = trace
        self.usual = predict(values)

    @staticmethod
    def size(predictions: Array) -> float:
        """Their range over the settings and the prior, without the wildest draws."""
        finite = np.where(np.isfinite(predictions), predictions, np.nan)
        highs, lows = np.fmax.reduce(finite, axis=1), np.fmin.reduce(finite, axis=1)
        ranges = np.quantile(np.nan_to_num(highs), 0.75, axis=1) - np.quantile(
            np.nan_to_num(lows), 0.25, axis=1
        )
        return float(ranges.max())


def spread_settings(
    settings: Mapping[str, SettingConfig], rng: np.random.Generator, count: int = SHAPE[0]
) -> Values:
    """As columns."""
    strata = np.array([rng.permutation(count) for _ in settings])
    return Knobs(settings).columns((strata + rng.random(strata.shape)) / count)


def with_fewer_draws(probe: Values, count: int) -> Values:
    return {name: each[:count] if np.ndim(each) == 1 else each for name, each in probe.items()}


def with_centres(
    column: Array, setting: SettingConfig, parameters: Values, rng: np.random.Generator
) -> Array:
    """With up to half of a setting's values replaced by draws of parameters within its range."""
    low, high = setting.bounds
    draws = np.concatenate([[], *(each for each in parameters.values() if np.ndim(each))])
    # A tiny time constant lies just inside a range that starts at 0, and is no centre.
    margin = (high - low) / len(column)
    inside = draws[(low + margin <= draws) & (draws <= high - margin)]
    inside = rng.permutation(inside)[: len(column) // 2]
    return np.vstack([Knob(setting).nearest(inside)[:, None], column[len(inside) :]])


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
