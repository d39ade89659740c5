"""What a belief expected of some readings, before it saw them."""

from typing import Any, NamedTuple

import numpy as np

from nextshot.algorithms.models.likelihoods import Likelihood
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.rows import Readings


class Forecast(NamedTuple):
    """Its fields are shaped like those of the readings."""

    mean: Any  # of the formula's value
    spread: Any  # its variance
    sigma: Any  # the root mean square of the learnt sigma, or None

    @classmethod
    def of(cls, mean: Array, sigma: Any, weights: Array) -> "Forecast":
        """From `Model.predict` and `Model.sigma` on weighted draws. Draws with NaN are left out."""
        centre = mean.dot(weights)
        deviation = mean - (centre if mean.ndim == 1 else centre[:, None])
        spread = (deviation * deviation).dot(weights)
        if mean.ndim == 1 and spread < np.inf:
            if isinstance(sigma, np.ndarray):
                sigma = float((sigma * sigma).dot(weights)) ** 0.5
            return cls(float(centre), float(spread), sigma)
        if np.isfinite(spread).all():
            if isinstance(sigma, np.ndarray):
                squares = np.broadcast_to(sigma * sigma, (*sigma.shape[:-1], weights.size))
                sigma = np.sqrt(squares.dot(weights)).reshape(-1, 1)
            return cls(centre[:, None], spread[:, None], sigma)
        finite = np.isfinite(mean)
        shares = finite * weights
        shares /= shares.sum(axis=-1, keepdims=True)

        def average(each: Any) -> Any:
            return (np.where(finite, each, 0.0) * shares).sum(axis=-1, keepdims=mean.ndim > 1)

        centre = average(mean)
        typical = None if sigma is None else np.sqrt(average(np.square(sigma)))
        return cls(centre, average(np.square(mean - centre)), typical)

    @classmethod
    def pooled(cls, forecasts: list["Forecast"], shares: Array) -> "Forecast":
        """Of a mixture of beliefs."""
        pairs = list(zip(forecasts, shares.tolist(), strict=True))
        mean = sum(share * each.mean for each, share in pairs)
        spread = sum(share * (each.spread + np.square(each.mean - mean)) for each, share in pairs)
        return cls(mean, spread, forecasts[int(shares.argmax())].sigma)

    def as_if_certain(self, readings: Readings, likelihood: Likelihood) -> Any:
        """The mean from which each reading is as many sds of noise as it was sds of everything."""
        return readings.value + (self.mean - readings.value) * self._noise_part(
            readings, likelihood
        )

    def log_density(self, readings: Readings, likelihood: Likelihood) -> Any:
        """Of each reading, with the spread added to the noise. Exact if both are normal."""
        part = self._noise_part(readings, likelihood)
        mean = readings.value + (self.mean - readings.value) * part
        return likelihood.log_density(mean, self.sigma, readings) + np.log(part)

    def surprise(self, readings: Readings, likelihood: Likelihood) -> Any:
        """The square of each reading's error, in units of the sd that was expected."""
        error = readings.value - self.mean
        variance = likelihood.variance(self.mean, self.sigma, readings.weight, self.spread)
        return error * error / variance

    def _noise_part(self, readings: Readings, likelihood: Likelihood) -> Any:
        """The noise's sd, over that of the noise and the spread together."""
        alone = likelihood.variance(self.mean, self.sigma, readings.weight)
        return (
            alone / likelihood.variance(self.mean, self.sigma, readings.weight, self.spread)
        ) ** 0.5
