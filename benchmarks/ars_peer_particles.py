"""The bootstrap filter of the `particles` package on the ARS paper's system.

`ars_peer.py` runs this with the peer's own Python. It reads a job as JSON on standard input, and
writes the filter's means and the processor seconds that they took.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors, distributions, state_space_models

SD = 0.5**0.5


class FoldedNormal(distributions.ProbDist):
    def __init__(self, loc):
        self.normal = distributions.Normal(loc=loc, scale=SD)

    def rvs(self, size=None):
        return np.abs(self.normal.rvs(size=size))


class PaperSystem(state_space_models.StateSpaceModel):
    def PX0(self):
        return FoldedNormal(0.5)

    def PX(self, t, xp):
        return FoldedNormal(0.5 * xp)

    def PY(self, t, xp, x):
        sensors = (distributions.Normal(loc=g, scale=self.sigma) for g in (np.log(x), x**2))
        return distributions.IndepProd(*sensors)


def means(readings, sigma, count):
    data = [np.array([row]) for row in readings]
    model = state_space_models.Bootstrap(ssm=PaperSystem(sigma=sigma), data=data)
    run = particles.SMC(fk=model, N=count, collect=[collectors.Moments()])
    run.run()
    return [float(moments["mean"]) for moments in run.summaries.moments]


def main():
    job = json.load(sys.stdin)
    np.random.seed(1)  # noqa: NPY002 - the package draws from the global generator
    means(job["runs"][0], job["sigma"], 10)  # numba compiles on first use
    results = []
    for count in job["counts"]:
        started = time.process_time()
        found = [means(readings, job["sigma"], count) for readings in job["runs"]]
        results.append({"means": found, "seconds": time.process_time() - started})
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
