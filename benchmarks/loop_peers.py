"""nextshot beside QInfer 1.0 in closed loops: the same problems, accuracy and time together.

usage: python benchmarks/loop_peers.py PEER_PYTHON [--trials 40]

QInfer needs an old numpy, and so an environment of its own, on Python 3.11:
    python -m venv peer && peer/bin/pip install qinfer==1.0 numpy==1.23.5 scipy==1.10.1
    python benchmarks/loop_peers.py peer/bin/python

The two take turns, a trial each, so that both meet the same load on the machine.
"""

import argparse
import json
import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import loop_problems as problems
import numpy as np
from threadpoolctl import threadpool_limits

from nextshot.algorithms import Estimator

STREAMS: dict[str, dict[str, Any]] = {
    "tracking": {
        "shots": 1,
        "interval": 1.0,
        "settings": {"t": {"min": 0.1, "max": 1e3, "scale": "log"}, "w0": {"min": -10, "max": 10}},
        "formula": "sin((f - w0)*t/2)**2",
        "parameters": {"f": {"uniform": [0, np.pi / 2], "drift": problems.WALK}},
    },
    "ramsey": {
        "shots": problems.SHOTS,
        "target": ["f"],
        "settings": {
            "delay": {
                "min": problems.DELAY_STEP,
                "max": problems.LONGEST_DELAY,
                "step": problems.DELAY_STEP,
            }
        },
        "formula": "c + a*exp(-delay/T2)*cos(2*pi*f*delay)",
        "parameters": {name: {"uniform": ends} for name, ends in problems.RAMSEY_PRIORS.items()},
    },
}
STRETCHES = {
    "tracking": {"all 600 steps": slice(None), "steps 100 to 600": slice(100, None)},
    "ramsey": {"first 100 steps": slice(100), "steps 100 to 600": slice(100, None)},
}
LOST_BEYOND = {"tracking": 10 * problems.WALK, "ramsey": 2e4}


class Ours:
    def __init__(self, name: str, trial: int) -> None:
        table = dict(STREAMS[name])
        model = {key: table.pop(key) for key in ("formula", "parameters")}
        table |= {"noise": "binomial", "seed": trial, "models": {"m": model}}
        self.estimator = Estimator.from_dict(table)
        self.tell = self.estimator.tell

    def ask(self) -> dict[str, float]:
        return self.estimator.ask().settings

    def belief(self) -> tuple[float, float, float]:
        found = self.estimator.estimate().models["m"].parameters["f"]
        return found.mean, found.low, found.high


def trials(peer: subprocess.Popen[str], name: str, count: int) -> Iterator[tuple[Any, Any]]:
    assert peer.stdin
    assert peer.stdout
    for trial in range(count + 1):
        ours = problems.PROBLEMS[name](partial(Ours, name), trial)
        print(name, trial, file=peer.stdin, flush=True)
        theirs = json.loads(peer.stdout.readline())
        if trial:  # the first only warms both up
            yield ours, theirs


def report(name: str, ours: list[Any], theirs: list[Any]) -> None:
    print(name)
    micros = []
    for who, runs in (("nextshot", ours), ("QInfer", theirs)):
        errors, covered = np.concatenate([run["scores"] for run in runs]).T
        micros.append(1e6 * np.array([run["seconds"] for run in runs]))
        print(
            f"  {who:9} median error {np.median(errors):.3g}, "
            f"lost {np.mean(errors > LOST_BEYOND[name]):.1%}, covers {covered.mean():.0%}, "
            f"slowest step {micros[-1].max() / 1e3:.0f} ms"
        )
    for label, steps in STRETCHES[name].items():
        mine, other = (each[:, steps].mean() for each in micros)
        print(f"  {label}: {mine:.0f} us against {other:.0f} us, {other / mine:.1f} times as fast")


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("peer", help="a Python that has QInfer installed")
    parser.add_argument("--trials", type=int, default=40)
    return parser.parse_args()


def start_qinfer(python: str) -> "subprocess.Popen[str]":
    """On one thread. It runs a trial for each line that it is sent."""
    command = [python, str(Path(__file__).with_name("loop_qinfer.py"))]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def main() -> None:
    options = parse_options(__doc__)
    with threadpool_limits(1), start_qinfer(options.peer) as peer:
        for name in STREAMS:
            report(name, *map(list, zip(*trials(peer, name, options.trials), strict=True)))


if __name__ == "__main__":
    main()
