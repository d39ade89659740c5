"""The processor time to fit the gallery's 2,048-bin histogram, with its measured response.

usage: python benchmarks/whole_trace.py
"""

import time
from pathlib import Path
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from nextshot.algorithms import Estimator
from nextshot.daemon.config import load_config

FOLDER = Path(__file__).parents[1] / "examples"


def seconds(seed: int) -> float:
    stream = load_config(FOLDER / "lifetime.toml").streams["lifetime"]
    estimator, data = (
        Estimator(stream.model_copy(update={"seed": seed})),
        np.load(FOLDER / "lifetime.npz"),
    )
    started = time.process_time()
    estimator.tell({"t": data["t"]}, data["counts"])
    lifetime = estimator.estimate().models["two"].parameters["tau2"]
    taken = time.process_time() - started
    print(f"seed {seed}: {taken:.2f} s, tau2 = {lifetime.mean:.4f} ± {lifetime.sd:.4f}")
    return taken


if __name__ == "__main__":
    with threadpool_limits(1):
        print(f"median {median(map(seconds, range(5))):.2f} s")
