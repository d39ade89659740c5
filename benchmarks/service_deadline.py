"""How long an instrument waits during a search with 20 unknowns, with a deadline and without.

python benchmarks/service_deadline.py
"""

import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
from service_rig import Daemon

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.simulation import SimulatedSystem

DEADLINE, DIPS = 0.01, range(6)
FORMULA = "b + k*x" + "".join(f" - a{i}/(1 + ((x - p{i})/w{i})**2)" for i in DIPS)
PRIORS = {"b": [0.9, 1.1], "k": [-0.002, 0.002]}
for i in DIPS:
    PRIORS |= {f"a{i}": [0.1, 0.4], f"p{i}": [10 * i, 10 * i + 10], f"w{i}": [0.3, 1.0]}
STREAM = f"""
[streams.dips]
noise = "gaussian"
sigma = 0.05
seed = 1
KEYS
settings.x = {{ min = 0.0, max = 60.0 }}
[streams.dips.models.m]
formula = "{FORMULA}"
""" + "".join(f"parameters.{name}.uniform = {ends}\n" for name, ends in PRIORS.items())


def run(label, keys, count):
    text = STREAM.replace("KEYS", keys)
    system = SimulatedSystem(StreamConfig.model_validate(tomllib.loads(text)["streams"]["dips"]))
    waits, behind = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon(Path(folder), text) as daemon,
        Instrument("dips", daemon.url) as instrument,
    ):
        design = instrument.ask()
        for _ in range(count):
            reading, started = system.measure(design.settings), time.perf_counter()
            instrument.tell(reading.settings, reading.value)
            design = instrument.ask()
            waits.append(time.perf_counter() - started)
            behind.append(design.pending or 0)
        found = instrument.estimate().models["m"].parameters
    median, tail = np.quantile(waits, [0.5, 0.999]) / DEADLINE
    off = max(abs(each.mean - system.truth[name]) / each.sd for name, each in found.items())
    print(
        f"{label}, {count:,} readings: waits of {median:.2f} (median), {tail:.2f} (99.9%) and "
        f"{max(waits) / DEADLINE:.2f} (most) times {DEADLINE} s; {np.mean(np.sign(behind)):.0%} "
        f"stand-ins, up to {max(behind)} behind; the worst of {len(found)} is {off:.1f} sd off"
    )


if __name__ == "__main__":
    run("deadline (target: 99.9% within 2)", f"deadline = {DEADLINE}", 2000)
    run("none", "", 300)
