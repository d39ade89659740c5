"""Closed loops on three experiments that are worked out from first principles.

Each config has the textbook formula, which is only an approximation. A run takes 300 measurements,
and is looked at when `stop` is first announced and at the end. It misleads if it ends over 4 sd
off with no warning. Nothing here changes with time.

usage: python benchmarks/real_physics.py [TRIALS [SEED]]
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flawed_streams import between, stream
from scipy import optimize, special

from nextshot.algorithms import Estimator

MEASUREMENTS = 300


class Experiment(NamedTuple):
    config: dict[str, Any]  # whose first unknown is the target
    read: Callable[[float], float]
    truth: float
    goal: float  # for `stop.sd`


def kerr_resonator(rng: np.random.Generator) -> Experiment:
    """A resonator's frequency falls with its photon number, so its line leans over. In MHz."""
    centre = rng.uniform(-2, 2)
    width = rng.uniform(0.6, 1.2)
    pull = rng.uniform(0.2, 0.6) * width  # at the peak; it would be bistable from 0.77 widths

    def read(x: float) -> float:
        def excess(photons: float) -> float:
            detuning = x - centre + pull * photons
            return photons * (1 + (2 * detuning / width) ** 2) - 1

        return optimize.brentq(excess, 0, 1) + rng.normal(0, 0.03)

    priors = {"f": between(-4, 4), "w": between(0.2, 3), "a": between(0.5, 1.5)}
    settings = {"x": {"min": -6.0, "max": 6.0}}
    config = stream("a/(1 + (2*(x - f)/w)**2)", settings, priors, sigma=0.03)
    return Experiment(config, read, centre - pull, 0.005)  # The truth is where the peak is.


def quasiparticle_decay(rng: np.random.Generator) -> Experiment:
    """A Poisson number of quasiparticles each add a rate. The truth is the time to 1/e, in µs."""
    number = rng.uniform(0.5, 1.5)
    each = rng.uniform(20, 40)
    rest = rng.uniform(60, 120)

    def log_excited(x: float) -> float:
        return float(number * np.expm1(-x / each) - x / rest)

    def read(x: float) -> float:
        return int(rng.binomial(200, 0.04 + 0.9 * np.exp(log_excited(x))))

    priors = {"T1": {"loguniform": [5, 200]}, "a": between(0.6, 0.95), "c": between(0.0, 0.05)}
    settings = {"x": {"min": 0.0, "max": 300.0}}
    config = stream("c + a*exp(-x/T1)", settings, priors, noise="binomial", shots=200)
    return Experiment(config, read, optimize.brentq(lambda x: log_excited(x) + 1, 0, 300), 0.6)


def vapour_cell(rng: np.random.Generator) -> Experiment:
    """A Voigt line absorbs by Beer and Lambert's law. The truth is its Doppler width, in MHz."""
    doppler = rng.uniform(200, 260)
    centre = rng.uniform(-200, 200)
    depth = rng.uniform(0.3, 1.0)
    natural = 3.0

    def read(x: float) -> float:
        profile = special.voigt_profile([x - centre, 0], doppler, natural)
        return int(rng.poisson(5000 * np.exp(-depth * profile[0] / profile[1])))

    priors = {"s": between(100, 400), "f": between(-400, 400)}
    priors |= {"d": between(0.1, 0.9), "n": between(4000, 6000)}
    settings = {"x": {"min": -1500.0, "max": 1500.0}}
    config = stream("n*(1 - d*exp(-((x - f)/s)**2/2))", settings, priors, noise="poisson")
    return Experiment(config, read, doppler, 2.0)


def look(estimator: Estimator, truth: float) -> tuple[bool, bool, set[str]]:
    """Whether it is over 4 sd off, whether its interval holds the truth, and its warnings."""
    estimate = estimator.estimate()
    found = estimate.models["m"].parameters[estimator.config.target[0]]
    codes = {each.code for each in estimate.health.warnings} - {"at_edge", "outliers"}
    return abs(found.mean - truth) > 4 * found.sd, found.low <= truth <= found.high, codes


def trial(experiment: Experiment, seed: int) -> dict[str, bool]:
    (target,) = experiment.config["target"]
    stop = {"sd": {target: experiment.goal}}
    estimator = Estimator.from_dict(experiment.config | {"seed": seed, "stop": stop})
    at_stop = None
    for _ in range(MEASUREMENTS):
        design = estimator.ask()
        if design.stop and not at_stop:
            at_stop = look(estimator, experiment.truth)
        estimator.tell(design.settings, experiment.read(design.settings["x"]))
    is_wrong, is_covered, codes = look(estimator, experiment.truth)
    return {
        "misleads": is_wrong and not codes,
        "stops": bool(at_stop),
        "stops on a wrong value": bool(at_stop and at_stop[0]),
        "within 4 sd": not is_wrong,
        "covers": is_covered,
        "warns": bool(codes),
        "blames time": bool(codes & {"moving", "changed"}),
    }


def main(trials: int = 20, seed: int = 0) -> None:
    for build in (kerr_resonator, quasiparticle_decay, vapour_cell):
        runs = [trial(build(np.random.default_rng([seed, each])), each) for each in range(trials)]
        counts = ", ".join(f"{name} {sum(run[name] for run in runs)}" for name in runs[0])
        print(f"{build.__name__}, of {trials}: {counts}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
