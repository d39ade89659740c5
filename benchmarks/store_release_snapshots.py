"""Stores this release's snapshots of every kind of belief, for later releases to carry on.

Run it once for each snapshot format: python benchmarks/store_release_snapshots.py FORMAT
"""

import json
import sys
import zipfile
from pathlib import Path
from typing import Any

from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws

FOLDER = Path(__file__).parents[1] / "tests/algorithms/snapshots/stored"
T = {"t": {"min": 0.0, "max": 10.0}}
DECAY = {"T": {"loguniform": [1, 10]}, "a": {"normal": [1, 0.3]}}
SIGMA = {"s": {"loguniform": [0.05, 0.5]}}


def stream(formula: Any, priors: dict[str, Any], **keys: Any) -> dict[str, Any]:
    model = {"formula": formula, "parameters": priors}
    usual = {"noise": "gaussian", "sigma": 0.1, "seed": 5, "interval": 1.0, "particles": 400}
    return usual | {"settings": T, "models": {"m": model}} | keys


def level(drift: Any, **keys: Any) -> dict[str, Any]:
    priors = {"x": {"normal": [0, 3], "drift": drift}} | (SIGMA if "sigma" in keys else {})
    return stream("x", priors, **keys)


def fringe(drift: Any = 0.0) -> dict[str, Any]:
    return stream("cos(f*t)", {"f": {"uniform": [-3, 3], "drift": drift}}, sigma=0.3)


RIVALS = stream("a*exp(-t/T)", DECAY)
RIVALS["models"]["line"] = {"formula": "a - t/T/3", "parameters": DECAY}
OUTCOMES = {"e": "exp(-t/T)", "f": "0.1 - 0.1*exp(-t/T)", "g": "0.9 - 0.9*exp(-t/T)"}
BLOBS = {"g": {"centre": 0.0, "sigma": 0.3}, "e": {"centre": 1.0, "sigma": 0.3}}
CASES = {  # the stream, and its number of measurements
    "empty": (stream("a*exp(-t/T)", DECAY), 0),
    "searching": (fringe(), 30),
    "tracking": (stream("a*exp(-t/T)", DECAY | SIGMA, sigma="s"), 120),
    "full window": (stream("a*exp(-t/T)", DECAY, window=16), 200),
    "no outliers": (stream("a*exp(-t/T)", DECAY, outliers=0.0), 40),
    "rivals": (RIVALS, 12),
    "population": (stream("a*exp(-t/T)", DECAY, engine="population", window=16), 40),
    "rejection": (level(0.02, engine="rejection"), 40),
    "ars": (level(0.02, engine="ars"), 20),
    "ars, learnt rate": (level([0.01, 0.1], engine="ars"), 20),
    "drift": (level(0.02), 60),
    "drift, searching": (fringe(0.001), 60),
    "drift, learnt sigma": (level(0.02, sigma="s"), 100),
    "learnt rate": (level([0.003, 0.3], sigma="s"), 150),
    "learnt rate, searching": (fringe([0.001, 0.004]), 20),
    "restarted": (stream("a*exp(-t/T)", DECAY, sigma=0.03), 150),
    "pooled": (stream("a*exp(-t/T)", DECAY, window=16), 900),
    "guided": (level(0.0), 300),
    "jumps": (level(0.001), 300),
    "no signal": (stream("a*exp(-t/T)", DECAY), 120),
    "complex": (stream("a*exp(1j*t - t/T)", DECAY), 30),
    "sigma formula": (stream("a*exp(-t/T)", DECAY | SIGMA, sigma="0.02 + s*mean"), 80),
    "multinomial": (stream(OUTCOMES, {"T": DECAY["T"]}, noise="multinomial", sigma=None), 30),
    "mixture": (
        stream("exp(-t/T)", {"T": DECAY["T"]}, noise="mixture", sigma=None, blobs=BLOBS),
        80,
    ),
    "travel": (stream("a*exp(-t/T)", DECAY, cost="1 + abs(t - previous(t))", keep=["t < 9"]), 30),
}
FLAWS = {
    "guided": Flaws(drift={"x": 0.02}),
    "jumps": Flaws(jumps={"x": 0.4}),
    "no signal": Flaws(dark=range(80, 120)),
}


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(
        FOLDER / f"format-{sys.argv[1]}.zip", "w", zipfile.ZIP_DEFLATED
    ) as archive:
        for name, (table, count) in CASES.items():
            estimator = Estimator.from_dict(table)
            system = SimulatedSystem(estimator.config, seed=1, flaws=FLAWS.get(name))
            for step in range(count):
                if name == "restarted" and step == 80:
                    system.truth |= {"T": 6.0, "a": 1.5}
                estimator.absorb(system.measure(estimator.ask().settings))
            facts = {"stream": table, "truth": system.truth}
            facts["estimate"] = estimator.estimate().model_dump()
            archive.writestr(f"{name}.json", json.dumps(facts))
            archive.writestr(f"{name}.snapshot", estimator.snapshot())


if __name__ == "__main__":
    main()
