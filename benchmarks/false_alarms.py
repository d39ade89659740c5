"""How often a healthy stream is warned of a flaw, or restarted, in 100,000 readings.

An alarm is a warning that the look before did not have. There is a look every 250 readings.

usage: python benchmarks/false_alarms.py [SEEDS [READINGS [STREAM ...]]]
"""

import sys
import time

from flawed_streams import STREAMS, measure

from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem

ABOUT_THE_PRIOR = {"at_edge", "ambiguous"}


def run(name: str, seed: int, readings: int) -> None:
    estimator = Estimator.from_dict(STREAMS[name] | {"seed": seed})
    system, rows = SimulatedSystem(estimator.config, seed), 25 if "traces" in name else 1
    alarms, raised, largest, started = [], set[str](), 0, time.process_time()
    for count in range(rows, readings + 1, rows):
        measure(name, estimator, system)
        if count % 250 == 0:
            warnings = {each.code: each.message for each in estimator.estimate().health.warnings}
            new = warnings.keys() - raised - ABOUT_THE_PRIOR
            alarms += [f"{count}: {warnings[code][:70]}" for code in sorted(new)]
            raised, largest = set(warnings), max(largest, len(estimator.snapshot()))
    each = (time.process_time() - started) / readings
    print(f"{name}, seed {seed}: {len(alarms)} alarms, {largest / 1e6:.2f} MB, {each * 1e6:.0f} us")
    for alarm in alarms[:6]:
        print("   ", alarm, flush=True)


if __name__ == "__main__":
    seeds, readings = (
        int(each) for each in [*sys.argv[1:3], *["3", "100000"][len(sys.argv) - 1 :]]
    )
    for stream in sys.argv[3:] or STREAMS:
        for each_seed in range(seeds):
            run(stream, each_seed, readings)
