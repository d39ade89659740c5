"""Time to take in a sweep row by row and give an estimate, against its unknowns and its rows.

usage: python benchmarks/fit_scaling.py [--unknowns 3 6 ...] [--rows 300 3000 ...] [--trials 1]
                                        [--cap 120]

The model is Lorentzian peaks, three unknowns each, on a quadratic background; with 3 unknowns it is
one peak alone. The error is that of the worst parameter, so an exact posterior gives about 1 sd
with 3 unknowns and 2.3 sd with 30. In the last case no model fits: one peak is offered for three,
with a sigma far below the misfit, and the right answer is a prompt warning.
"""

import argparse
import time
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from nextshot.algorithms import Estimator

Array = NDArray[np.float64]
UNKNOWNS, ROWS, LONG_SWEEP = [3, 6, 12, 21, 30], [300, 3_000], (6, 30_000)
SIGMA, SMALL_SIGMA = 0.05, 0.002


def peaks(unknowns: int) -> range:
    return range(1, max(unknowns // 3, 2))


def stream(unknowns: int, sigma: float, seed: int) -> dict[str, Any]:
    numbers = peaks(unknowns)
    spacing, terms, priors = 1 / len(numbers), [], {}
    if unknowns > 3:
        terms.append("c0 + c1*x + c2*x**2")
        priors |= {f"c{order}": {"normal": [0.0, 1.0]} for order in range(3)}
    for n in numbers:
        terms.append(f"a{n}/(1 + (2*(x - f{n})/w{n})**2)")
        priors[f"f{n}"] = {"uniform": [max(0, (n - 1.5) * spacing), min(1, (n + 0.5) * spacing)]}
        priors[f"w{n}"] = {"loguniform": [0.03 * spacing, spacing]}
        priors[f"a{n}"] = {"uniform": [0.0, 3.0]}
    ascending = [f"f{left} < f{right}" for left, right in pairwise(numbers)]
    model = {"formula": " + ".join(terms), "constraints": ascending, "parameters": priors}
    return {
        "noise": "gaussian",
        "sigma": sigma,
        "seed": seed,
        "settings": {"x": {"min": 0.0, "max": 1.0}},
        "models": {"m": model},
    }


def spectrum(unknowns: int, x: Array, rng: np.random.Generator) -> tuple[dict[str, float], Array]:
    """A new truth, and its curve."""
    numbers = peaks(unknowns)
    spacing, truth, curve = 1 / len(numbers), {}, np.zeros_like(x)
    for order in range(3 if unknowns > 3 else 0):
        truth[f"c{order}"] = rng.normal(0, 0.3)
        curve += truth[f"c{order}"] * x**order
    for n in numbers:
        f, w, a = rng.uniform([n - 0.75, 0.1, 0.6], [n - 0.25, 0.2, 1.4]) * [spacing, spacing, 1]
        truth |= {f"f{n}": f, f"w{n}": w, f"a{n}": a}
        curve += a / (1 + (2 * (x - f) / w) ** 2)
    return truth, curve


def measure(unknowns: int, rows: int, order: str, trial: int, cap: float, *, wrong: bool) -> str:
    # The truth is drawn first, so that every length and order of a trial has the same one.
    rng, x = np.random.default_rng([unknowns, trial]), np.linspace(0, 1, rows)
    truth, curve = spectrum(12 if wrong else unknowns, x, rng)
    sigma = SMALL_SIGMA if wrong else SIGMA
    readings = np.column_stack([x, rng.normal(curve, sigma)])
    sweep = (rng.permutation(readings) if order == "shuffled" else readings).tolist()
    started = time.process_time()
    estimator = Estimator.from_dict(stream(unknowns, sigma, trial))
    for setting, value in sweep:
        if (seconds := time.process_time() - started) > cap:
            return f"stopped after {seconds:.0f} s and {estimator.count:,} rows"
        estimator.tell({"x": setting}, value)
    estimate = estimator.estimate()
    seconds = time.process_time() - started
    line = f"{seconds:7.2f} s, {1e6 * seconds / rows:7,.0f} us a row"
    if not wrong:
        found = estimate.models["m"].parameters
        worst = max(abs(found[name].mean - truth[name]) / found[name].sd for name in truth)
        line += f", worst error {worst:.1f} sd"
    codes = [warning.code for warning in estimate.health.warnings]
    return f"{line}, {' and '.join(codes) or 'no warning'}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--unknowns", type=int, nargs="+", choices=range(3, 31, 3), metavar="N")
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--trials", type=int, default=1)
    parser.add_argument("--cap", type=float, default=120.0, help="processor seconds, for each run")
    options = parser.parse_args()
    lengths = options.rows or ROWS
    cases = [(count, rows, False) for count in options.unknowns or UNKNOWNS for rows in lengths]
    if not options.unknowns and not options.rows:
        cases.append((*LONG_SWEEP, False))
    if not options.unknowns:
        cases.append((6, min(lengths), True))
    with threadpool_limits(1):
        for unknowns, rows, wrong in cases:
            label = "wrong model" if wrong else f"{unknowns:2} unknowns"
            for order in ("in order", "shuffled"):
                for trial in range(options.trials):
                    result = measure(unknowns, rows, order, trial, options.cap, wrong=wrong)
                    print(f"{label}, {rows:6,} rows, {order}: {result}", flush=True)


if __name__ == "__main__":
    main()
