"""Table 2 of the adaptive rejection sampling paper: acceptance rates of successive draws.

usage: python benchmarks/ars_acceptance.py [--runs 200]

A rate is the mean of 1 / (candidates that the draw took). Exits 1 if one is over 3 points off.
"""

import argparse

import numpy as np
from ars_system import PRIOR, TRANSITION, potentials, simulate

from nextshot.algorithms.ars import accept_reject_filter

PAPER = {1: 57, 2: 68, 10: 81, 20: 88}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="of 50 time steps each")
    runs = parser.parse_args().runs
    rng, rates = np.random.default_rng(1), []
    for run in range(runs):
        readings = potentials(simulate(run)[1])
        steps = accept_reject_filter(PRIOR, TRANSITION, readings, max(PAPER), rng, batch=1)
        rates.append(np.mean([100 / step.attempts for step in steps], axis=0))
    mean, error = np.mean(rates, axis=0), np.std(rates, axis=0) / np.sqrt(runs)
    print("draw  paper  here")
    for draw, printed in PAPER.items():
        print(f"{draw:4}  {printed:4}%  {mean[draw - 1]:.1f} +- {error[draw - 1]:.1f}%")
    return int(any(abs(mean[draw - 1] - printed) > 3 for draw, printed in PAPER.items()))


if __name__ == "__main__":
    raise SystemExit(main())
