"""Time and memory of `ask` + `tell` as a stream gets longer, and as a model gets more unknowns.

usage: python benchmarks/scaling.py

The model is a line on a polynomial background, with linear terms added to reach each count. Memory
is the size of a snapshot, which holds the whole state.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem

CASES = [(3, 2_000), (3, 20_000), (3, 200_000), (10, 2_000), (30, 2_000)]  # unknowns, steps


def stream(unknowns: int) -> dict[str, object]:
    background = [f"c{order}" for order in range(unknowns - 2)]
    terms = [f"{name}*cos({order}*x)" for order, name in enumerate(background)]
    priors = {"f": {"uniform": [0.5, 2.5]}, "w": {"uniform": [0.02, 0.1]}}
    priors |= {name: {"normal": [0, 0.05]} for name in background}
    model = {"formula": " + ".join(["1/(1 + ((x - f)/w)**2)", *terms]), "parameters": priors}
    settings = {"x": {"min": 0.0, "max": np.pi}}
    return {
        "noise": "gaussian",
        "sigma": 0.1,
        "seed": 0,
        "settings": settings,
        "models": {"m": model},
    }


def measure(unknowns: int, steps: int) -> None:
    estimator = Estimator.from_dict(stream(unknowns))
    system, seconds, largest = SimulatedSystem(estimator.config), np.zeros(steps), 0
    for step in range(steps):
        started = time.process_time()
        settings = estimator.ask().settings
        asked = time.process_time()
        measurement = system.measure(settings)
        measured = time.process_time()
        estimator.absorb(measurement)
        seconds[step] = time.process_time() - measured + asked - started
        if step % 97 == 0:
            largest = max(largest, len(estimator.snapshot()))
    found = estimator.estimate().models["m"].parameters["f"]
    print(
        f"{unknowns:3} unknowns, {steps:7,} steps: mean {1e6 * seconds.mean():6.0f} us, "
        f"median {1e6 * np.median(seconds):5.0f} us, slowest {seconds.max():.2f} s, "
        f"state at most {largest / 1e3:.0f} kB, "
        f"f off by {abs(found.mean - system.truth['f']) / found.sd:.1f} sd",
        flush=True,
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for case in CASES:
            measure(*case)
