"""The ARS paper's filter beside the bootstrap filter of `particles` (PyPI), at equal error.

usage: python benchmarks/ars_peer.py PEER_PYTHON [--runs 100]

`particles` pins numpy below 2, so it needs an environment of its own:
    python -m venv peer && peer/bin/pip install particles==0.4
    python benchmarks/ars_peer.py peer/bin/python

The readings are the paper's, and then 50 times sharper. Each filter's error is its mean squared
error against the true states; times are processor time for one step.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np
from ars_system import PRIOR, SD, STEPS, TRANSITION, potentials, simulate

from nextshot.algorithms.ars import accept_reject_filter

OURS = 10
CASES = {SD: [10, 20, 30, 40, 60, 100], SD / 50: [100, 300, 1000, 3000, 10_000, 30_000]}


def compare(peer: str, runs: int, sigma: float, counts: list[int]) -> None:
    states, readings = zip(*(simulate(run, sigma) for run in range(runs)), strict=True)

    def report(name: str, means: list[list[float]], seconds: float) -> float:
        error = float(np.mean(np.square(np.subtract(means, states))))
        print(f"  {name:34} error {error:.3g}  {1e6 * seconds / runs / STEPS:6.0f} us a step")
        return error

    print(f"sigma = {sigma:.3g}")
    rng, started = np.random.default_rng(1), time.process_time()
    filters = (
        accept_reject_filter(PRIOR, TRANSITION, potentials(each, sigma), OURS, rng)
        for each in readings
    )
    means = [[step.mean for step in steps] for steps in filters]
    target = report(f"nextshot accept/reject, {OURS}", means, time.process_time() - started)

    job = {"runs": np.array(readings).tolist(), "sigma": sigma, "counts": counts}
    command = [peer, str(Path(__file__).with_name("ars_peer_particles.py"))]
    answer = subprocess.check_output(command, input=json.dumps(job), text=True)
    errors = [
        report(f"particles bootstrap, {count}", **result)
        for count, result in zip(counts, json.loads(answer), strict=True)
    ]
    enough = [count for count, error in zip(counts, errors, strict=True) if error <= target]
    print(f"  equal error at {enough[0] if enough else f'over {counts[-1]}'} particles")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="a Python that has `particles` installed")
    parser.add_argument("--runs", type=int, default=100, help="of 50 time steps each")
    options = parser.parse_args()
    for sigma, counts in CASES.items():
        compare(options.peer, options.runs, sigma, counts)


if __name__ == "__main__":
    main()
