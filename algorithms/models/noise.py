"""A sigma that is a formula, or that differs by channel."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.derivatives import Derivatives
from nextshot.algorithms.numerics.arrays import Values
from nextshot.algorithms.syntax import Shorthands

MEAN = "_mean"  # the model's value, under a name that no config can have


class NoiseLevel:
    def __init__(
        self,
        stream: StreamConfig,
        channels: Sequence[str],
        names: Collection[str],
        shorthands: Shorthands,
    ) -> None:
        if isinstance(stream.sigma, dict) and sorted(stream.sigma) != sorted(channels):
            raise ConfigError(f"the stream's sigma needs just the channels {', '.join(channels)}")
        mean = {} if "mean" in names else {"mean": Formula(MEAN, [MEAN]).tree}
        parts = {**mean, **shorthands.parts}
        shorthands, self.formulas = Shorthands(parts, shorthands.labels), list[Formula]()
        for channel in channels:
            with under_key("the stream's sigma"):
                text = str(stream.sigma_of(channel))
                self.formulas.append(Formula(text, [*names, MEAN], shorthands).real())
        self.names = set[str]().union(*(each.names for each in self.formulas))
        self._derivatives = [Derivatives(each, self.names) for each in self.formulas]

    def of(self, channel: int, scope: Values, mean: Any) -> Any:
        return np.abs(self.formulas[channel](scope | {MEAN: mean}))

    def log_slopes(self, channel: int, scope: Values, mean: Any) -> Values:
        """Of log(sigma), by each name."""
        sigma, slopes = self._derivatives[channel](scope | {MEAN: mean})
        return {name: slope / sigma for name, slope in slopes.items()}
