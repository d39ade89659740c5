"""The accept/reject particle filter against the bootstrap filter, on the ARS paper's system.

usage: python benchmarks/ars_filters.py [--runs 400]

Every filter sees the same runs. Exits 1 if the accept/reject filter with 10 particles has a larger
mean squared error than the bootstrap filter with 30.
"""

import argparse

import numpy as np
from ars_system import PRIOR, TRANSITION, exact_means, potentials, simulate

from nextshot.algorithms.ars import accept_reject_filter, bootstrap_filter

FILTERS = {
    "accept/reject, 10": (accept_reject_filter, 10),
    "bootstrap, 30": (bootstrap_filter, 30),
    "bootstrap, 10": (bootstrap_filter, 10),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="of 50 time steps each")
    runs = parser.parse_args().runs
    rng = np.random.default_rng(1)
    errors: dict[str, list[float]] = {name: [] for name in ["exact, on a grid", *FILTERS]}
    for run in range(runs):
        states, readings = simulate(run)
        errors["exact, on a grid"].append(np.mean((exact_means(readings) - states) ** 2))
        for name, (method, count) in FILTERS.items():
            steps = method(PRIOR, TRANSITION, potentials(readings), count, rng)
            errors[name].append(np.mean(([step.mean for step in steps] - states) ** 2))
    lead = np.subtract(errors["bootstrap, 30"], errors["accept/reject, 10"])
    print(f"{'filter, particles':20} mean squared error")
    for name, each in {**errors, "lead of 10 over 30": lead}.items():
        print(f"{name:20} {np.mean(each):.4f} +- {np.std(each) / np.sqrt(runs):.4f}")
    return int(lead.mean() < 0)


if __name__ == "__main__":
    raise SystemExit(main())
