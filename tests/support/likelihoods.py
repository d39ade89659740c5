"""Likelihoods as users would write them, and some with mistakes."""

import numpy as np
from scipy import special


class Student:
    """Four degrees of freedom."""

    def log_density(self, value, mean, sigma):
        return np.log(0.375 / sigma) - 2.5 * np.log1p(((value - mean) / sigma) ** 2 / 4)

    def variance(self, mean, sigma):
        return 2 * sigma**2

    def draw(self, mean, sigma, rng):
        return mean + sigma * rng.standard_t(4, mean.shape)


class Bunched:
    """Negative binomial counts."""

    modes = 30

    def log_density(self, value, mean, sigma):
        ways = -special.betaln(value + 1, self.modes) - np.log(value + self.modes)
        return ways - self.modes * np.log1p(mean / self.modes) - value * np.log1p(self.modes / mean)

    def variance(self, mean, sigma):
        return mean + mean**2 / self.modes

    def draw(self, mean, sigma, rng):
        return rng.negative_binomial(self.modes, self.modes / (self.modes + mean))


class Unfinished:
    def log_density(self, value, mean, sigma):
        return -abs(value - mean)


class Biased(Student):
    def draw(self, mean, sigma, rng):
        return super().draw(mean, sigma, rng) + sigma


class TooNarrow(Student):
    def log_density(self, value, mean, sigma):
        return super().log_density(value, mean, sigma / 2)
