"""Whether `engine = "ars"` keeps honest error bars over a long stream, and what a step costs.

usage: python benchmarks/ars_engine.py [--steps 10000]

A level under unit noise is compared with the Kalman filter, which is exact for it. The paper's
system is judged by how often its 95% interval holds the true state. Times are processor time.
"""

import argparse
import time
import tomllib
from pathlib import Path

import numpy as np
from ars_system import STEPS, simulate

from nextshot.algorithms import Estimator

EXAMPLE = Path(__file__).parents[1] / "examples" / "ars_paper.toml"


def level(drift: float, steps: int) -> str:
    model = {"formula": "x", "parameters": {"x": {"normal": [0.0, 10.0], "drift": drift}}}
    table = {"engine": "ars", "noise": "gaussian", "sigma": 1.0, "interval": 1.0, "seed": 0}
    estimator = Estimator.from_dict({**table, "models": {"level": model}})
    rng, seconds, offsets, ratios = np.random.default_rng(0), 0.0, [], []
    x, mean, variance, log_evidence = 3.0, 0.0, 100.0, 0.0
    for step in range(1, steps + 1):
        y, started = x + rng.normal(), time.process_time()
        estimator.tell({}, y)
        seconds += time.process_time() - started
        log_evidence -= ((y - mean) ** 2 / (variance + 1) + np.log(2 * np.pi * (variance + 1))) / 2
        mean, variance = (mean + variance * y) / (variance + 1), variance / (variance + 1)
        if step % 50 == 0 or step == steps:
            found = estimator.estimate().models["level"]
            offsets.append(abs(found.parameters["x"].mean - mean) / variance**0.5)
            ratios.append(found.parameters["x"].sd / variance**0.5)
        x, variance = x + drift * rng.normal(), variance + drift**2
    return (
        f"drift {drift:<6g} worst mean {max(offsets):.3f} sd off, sd x{min(ratios):.3f} to "
        f"x{max(ratios):.3f}, evidence {found.log_evidence - log_evidence:+.3f} nats, "
        f"{1e3 * seconds / steps:.1f} ms a step, snapshot {len(estimator.snapshot()) // 1000} kB"
    )


def paper(runs: int) -> str:
    estimator = Estimator.from_dict(tomllib.loads(EXAMPLE.read_text("utf-8"))["streams"]["paper"])
    errors, covered, seconds = [], [], 0.0
    for run in range(runs):
        estimator.reset()
        for x, (y1, y2) in zip(*simulate(run), strict=True):
            started = time.process_time()
            estimator.tell({}, {"y1": y1, "y2": y2})
            seconds += time.process_time() - started
            found = estimator.estimate().models["sensors"].parameters["x"]
            errors.append(found.mean - x)
            covered.append(found.low <= x <= found.high)
    return (
        f"the paper's system: mean squared error {np.mean(np.square(errors)):.4f}, 95% interval "
        f"covers {np.mean(covered):.1%}, {1e3 * seconds / len(errors):.1f} ms a step"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="for each case")
    steps = parser.parse_args().steps
    for drift in (0.0, 0.001, 0.1):
        print(level(drift, steps), flush=True)
    print(paper(max(steps // STEPS, 1)))


if __name__ == "__main__":
    main()
