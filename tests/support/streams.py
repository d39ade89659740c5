"""Small streams for the estimator's tests, and exact answers to set against it."""

import numpy as np
from scipy import special, stats

from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem


def table(formula, parameters, constraints=(), derived=None, **stream):
    """One model, called "m", with Gaussian noise of 1 unless told otherwise."""
    noise = {} if "noise" in stream else {"noise": "gaussian", "sigma": 1.0}
    model = {"formula": formula, "parameters": parameters, "constraints": list(constraints)}
    return {**noise, "seed": 1, "models": {"m": {**model, "derived": derived or {}}}, **stream}


def estimator(*arguments, **keywords):
    return Estimator.from_dict(table(*arguments, **keywords))


def fringe(**stream):
    """Ramsey fringes, with wide priors."""
    priors = {
        "f": {"uniform": [0.2, 8.0]},
        "T2": {"loguniform": [2.0, 20.0]},
        "a": {"uniform": [0.25, 0.45]},
    }
    settings = {"t": {"min": 0.01, "max": 12.0, "step": 0.01}}
    stream = {"noise": "binomial", "shots": 30, "settings": settings, "target": ["f"], **stream}
    return table("0.5 + a*exp(-t/T2)*cos(2*pi*f*t)", priors, **stream)


def closed_loop(stream, steps, seed=0, **system):
    """The estimator after following its own designs, and the system that it measured."""
    found = Estimator.from_dict({**stream, "seed": seed})
    simulated = SimulatedSystem(found.config, seed, **system)
    follow(found, simulated, steps)
    return found, simulated


def follow(found, simulated, steps):
    for _ in range(steps):
        found.absorb(simulated.measure(found.ask().settings))


def belief(found, name, model="m"):
    return found.estimate().models[model].parameters[name]


def written(found, name, model="m"):
    """The plain posterior of the config, which allows for no flaw."""
    summary = belief(found, name, model)
    return summary.as_written or summary


def evidence(found, model="m"):
    return found.estimate().models[model].log_evidence


def warnings(found):
    return {warning.code for warning in found.estimate().health.warnings}


def sds_off(found, name, truth, model="m"):
    summary = belief(found, name, model)
    return abs(summary.mean - truth) / summary.sd


def quadrature(grid, log_density):
    """Mean, sd, interval and log integral of a density on an even grid."""
    weights = special.softmax(log_density)
    mean = weights @ grid
    low, high = np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, grid)
    log_integral = special.logsumexp(log_density) + np.log(grid[1] - grid[0])
    return mean, np.sqrt(weights @ (grid - mean) ** 2), low, high, log_integral


def kalman(values, gaps, mean, sd, sigma, rate, keep=lambda gap: 1.0, kick=None):
    """The exact filter for a level on a random walk: its mean, sd and log evidence."""
    variance, log_evidence = sd**2, 0.0
    for value, gap in zip(values, gaps, strict=True):
        added = kick(gap) if kick else rate**2 * gap
        mean, variance = keep(gap) * mean, keep(gap) ** 2 * variance + added
        log_evidence += stats.norm.logpdf(value, mean, np.sqrt(variance + sigma**2))
        gain = variance / (variance + sigma**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return mean, np.sqrt(variance), log_evidence
