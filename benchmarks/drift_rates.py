"""How often the 95% interval of a drift's rate holds the true one.

A level with noise of 1 takes a random walk, at a rate that is log-uniform from 0.03 to 0.5. The
config either learns the rate in that range, or has no drift, which then has to be found.

usage: python benchmarks/drift_rates.py [RUNS]
"""

import sys

import numpy as np
from flawed_streams import stream

from nextshot.algorithms import Estimator

RATES, READINGS = [0.03, 0.5], 400

if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 100
    for label, drift in (("learnt", {"drift": RATES}), ("found", {})):
        covered = []
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            rate = float(np.exp(rng.uniform(*np.log(RATES))))
            table = stream("x", {}, {"x": {"normal": [0, 30]} | drift}, sigma=1.0, seed=seed)
            estimator = Estimator.from_dict(table)
            for value in np.cumsum(rate * rng.normal(size=READINGS)) + rng.normal(size=READINGS):
                estimator.tell({}, value)
            if found := estimator.estimate().models["m"].drift.get("x"):
                covered.append(found.low <= rate <= found.high)
        print(f"{label}: reported in {len(covered)} of {runs} runs, covers {np.mean(covered):.0%}")
