"""Four fits of generated data, each with its right posterior. Needs numpy and scipy alone.

A problem states its model twice: as formula text, and as a numpy function of a vector of unknowns
in the order of its priors. The truths lie well inside the priors and the features stand well above
the noise, so the posterior is one mode around the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

Array = NDArray[np.float64]
Moments = tuple[Array, Array]  # the means and the sds, in the order of the priors
LINES = 8


@dataclass(frozen=True)
class Problem:
    formula: str | dict[str, str]
    curve: Callable[[Array, Array], Array]  # of x and the unknowns; channels end to end
    x: Array
    priors: dict[str, tuple[str, float, float]]
    draw_truth: Callable[[np.random.Generator], list[float]]
    sigma: float | None  # if None, it is the last unknown
    terms: tuple[tuple[str, ...], ...] = ()  # alike, and held in the order of their first names
    phase: str | None = None  # its prior is one whole turn

    @cached_property
    def names(self) -> list[str]:
        return list(self.priors)

    @cached_property
    def constraints(self) -> list[str]:
        return [f"{left[0]} < {right[0]}" for left, right in pairwise(self.terms)]

    @cached_property
    def term_indices(self) -> NDArray[np.intp]:
        return np.array([[self.names.index(name) for name in term] for term in self.terms])

    @cached_property
    def _box(self) -> tuple[NDArray[np.bool_], Array, Array]:
        logs = np.array([kind == "loguniform" for kind, _, _ in self.priors.values()])
        ends = np.array([prior[1:] for prior in self.priors.values()], dtype=float)
        ends[logs] = np.log(ends[logs])
        return logs, ends[:, 0], ends[:, 1] - ends[:, 0]

    def from_cube(self, point: Array) -> Array:
        """The unknowns at a point of the unit cube, in which the prior is flat."""
        logs, low, width = self._box
        values = low + width * point
        return np.exp(values, out=values, where=logs)

    def to_cube(self, values: Array) -> Array:
        logs, low, width = self._box
        return (np.log(values, out=values.copy(), where=logs) - low) / width

    def allows(self, values: Array) -> bool:
        if not self.terms:
            return True
        keys = values[self.term_indices[:, 0]]
        return bool((keys[:-1] < keys[1:]).all())

    def draw_prior(self, rng: np.random.Generator) -> Array:
        while not self.allows(values := self.from_cube(rng.random(len(self.names)))):
            pass
        return values

    def log_likelihood(self, values: Array, y: Array) -> float:
        if not self.allows(values):
            return -np.inf
        sigma, residuals = self.sigma or values[-1], self.curve(self.x, values) - y
        return float(-0.5 * (residuals @ residuals) / sigma**2 - y.size * np.log(sigma))

    def generate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A new truth, and readings of it."""
        truth = np.array(self.draw_truth(rng))
        return truth, rng.normal(self.curve(self.x, truth), self.sigma or truth[-1])


def reference(problem: Problem, truth: Array, y: Array, rng: np.random.Generator) -> Moments:
    """The posterior, by importance sampling with a Student t about the least squares fit."""
    sigma = problem.sigma or truth[-1]

    def residuals(point: Array) -> Array:
        return (problem.curve(problem.x, problem.from_cube(point)) - y) / sigma

    fit = optimize.least_squares(residuals, problem.to_cube(truth), bounds=(0, 1))
    centre, precision = fit.x, fit.jac.T @ fit.jac
    if problem.sigma is None:  # residuals say nothing of it, but its log has a variance of 1/2n
        _, low, high = problem.priors[problem.names[-1]]
        precision[-1, -1] = 2 * y.size * np.log(high / low) ** 2
    root = np.linalg.cholesky(np.linalg.inv(precision))
    standard = stats.multivariate_t(np.zeros(centre.size), df=7, seed=rng)
    for draws in (4_000, 8_000):  # the first round only fits the proposal to a skewed posterior
        steps = standard.rvs(draws)
        points = centre + steps @ root.T
        inside = ((points > 0) & (points < 1)).all(axis=1)
        points, values = points[inside], problem.from_cube(points[inside])
        logs = [problem.log_likelihood(each, y) for each in values] - standard.logpdf(steps[inside])
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        centre, root = weights @ points, np.linalg.cholesky(np.cov(points.T, aweights=weights))
    if (effective := 1 / (weights @ weights)) < 400:
        raise RuntimeError(f"the reference rests on only {effective:.0f} effective draws")
    return moments(values, weights)


def moments(values: Array, weights: Array) -> Moments:
    means = np.average(values, axis=0, weights=weights)
    return means, np.sqrt(np.average((values - means) ** 2, axis=0, weights=weights))


def finds(answer: Moments, right: Moments) -> bool:
    """Whether every mean is within one right sd, and every sd within a factor of 1.5."""
    (means, sds), (right_means, right_sds) = answer, right
    near = np.abs(means - right_means) <= right_sds
    return bool((near & (sds <= 1.5 * right_sds) & (right_sds <= 1.5 * sds)).all())


def _decay() -> Problem:
    def curve(x: Array, values: Array) -> Array:
        c, a, T1, _ = values
        return c + a * np.exp(-x / T1)

    def truth(rng: np.random.Generator) -> list[float]:
        return list(rng.uniform([-0.3, 0.7, 1.5e-5, 0.02], [0.3, 1.3, 5e-5, 0.05]))

    priors = {
        "c": ("uniform", -1.0, 1.0),
        "a": ("uniform", 0.0, 2.0),
        "T1": ("loguniform", 1e-6, 1e-3),
        "sigma": ("loguniform", 1e-3, 1.0),
    }
    return Problem("c + a*exp(-x/T1)", curve, np.linspace(0, 1.5e-4, 60), priors, truth, None)


def _notch() -> Problem:
    """Complex transmission past a resonator; `phi` is the mismatch that skews the dip."""

    def curve(x: Array, values: Array) -> Array:
        f, quality, depth, phi, a, alpha = values
        dip = depth * np.exp(1j * phi) / (1 + 2j * quality / f * (x - f))
        transmission = a * np.exp(1j * alpha) * (1 - dip)
        return np.concatenate([transmission.real, transmission.imag])

    def truth(rng: np.random.Generator) -> list[float]:
        low, high = [4.9988e9, 2e4, 0.4, -0.5, 0.7, -2.8], [5.0012e9, 6e4, 0.85, 0.5, 1.3, 2.8]
        return list(rng.uniform(low, high))

    u = "(2*quality*(x - f)/f)"
    formula = {
        "I": f"a*(cos(alpha) - depth*(cos(alpha + phi) + {u}*sin(alpha + phi))/(1 + {u}**2))",
        "Q": f"a*(sin(alpha) - depth*(sin(alpha + phi) - {u}*cos(alpha + phi))/(1 + {u}**2))",
    }
    priors = {
        "f": ("uniform", 4.998e9, 5.002e9),
        "quality": ("loguniform", 3e3, 3e5),
        "depth": ("uniform", 0.0, 1.0),
        "phi": ("uniform", -1.0, 1.0),
        "a": ("uniform", 0.1, 2.0),
        "alpha": ("uniform", -np.pi, np.pi),
    }
    x = np.linspace(4.998e9, 5.002e9, 400)
    return Problem(formula, curve, x, priors, truth, 0.03, phase="alpha")


def _lines() -> Problem:
    """Each centre's band reaches the middle of its neighbours' bands."""
    spacing, numbers = 3e7, range(1, LINES + 1)
    middles = 2.765e9 + spacing * np.arange(LINES)

    def curve(x: Array, values: Array) -> Array:
        (c, w), centres, depths = values[:2], values[2 : 2 + LINES], values[2 + LINES :]
        return c - depths @ (1 / (1 + ((x - centres[:, None]) * (2 / w)) ** 2))

    def truth(rng: np.random.Generator) -> list[float]:
        centres = middles + spacing * rng.uniform(-0.3, 0.3, LINES)
        depths = rng.uniform(0.015, 0.035, LINES)
        return [rng.uniform(0.98, 1.02), rng.uniform(4e6, 7e6), *centres, *depths]

    priors = {"c": ("uniform", 0.9, 1.1), "w": ("loguniform", 1e6, 3e7)}
    for n, middle in zip(numbers, middles.tolist(), strict=True):
        priors[f"f{n}"] = ("uniform", middle - spacing, middle + spacing)
    priors |= {f"a{n}": ("uniform", 0.0, 0.1) for n in numbers}
    formula = " - ".join(["c", *(f"a{n}/(1 + (2*(x - f{n})/w)**2)" for n in numbers)])
    terms = tuple((f"f{n}", f"a{n}") for n in numbers)
    return Problem(formula, curve, np.linspace(2.735e9, 3.005e9, 240), priors, truth, 0.002, terms)


def _tones() -> Problem:
    def curve(x: Array, values: Array) -> Array:
        f, tau, a, b = values[1:].reshape(2, 4).T
        angles = 2 * np.pi * f[:, None] * x
        envelopes = np.exp(-x / tau[:, None])
        return values[0] + a @ (envelopes * np.cos(angles)) + b @ (envelopes * np.sin(angles))

    def truth(rng: np.random.Generator) -> list[float]:
        values, lower = [rng.uniform(-0.2, 0.2)], rng.uniform(3e6, 17e6)
        for f in (lower, lower + rng.uniform(3e5, 6e5)):
            size, angle = rng.uniform(0.5, 1.0), rng.uniform(0, 2 * np.pi)
            values += [f, rng.uniform(1.5e-6, 3e-6), size * np.cos(angle), size * np.sin(angle)]
        return values

    formula, priors = "c", {"c": ("uniform", -1.0, 1.0)}
    for n in (1, 2):
        formula += f" + exp(-x/tau{n})*(a{n}*cos(2*pi*f{n}*x) + b{n}*sin(2*pi*f{n}*x))"
        priors |= {f"f{n}": ("uniform", 1e6, 2e7), f"tau{n}": ("loguniform", 3e-7, 3e-5)}
        priors |= {f"a{n}": ("uniform", -2.0, 2.0), f"b{n}": ("uniform", -2.0, 2.0)}
    terms = tuple((f"f{n}", f"tau{n}", f"a{n}", f"b{n}") for n in (1, 2))
    return Problem(formula, curve, np.linspace(0, 4e-6, 200), priors, truth, 0.1, terms)


PROBLEMS = {"decay": _decay(), "notch": _notch(), "lines": _lines(), "tones": _tones()}
