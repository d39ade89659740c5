"""What watching the dashboard costs a closed loop: flat out, and at a steady pace.

python benchmarks/dashboard_viewers.py
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from service_latency import STREAM
from service_rig import Daemon, broker_and_folder

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.simulation import SimulatedSystem

ROUNDS, SECONDS = 12, 2.5
# The page's own requests, from a process of their own. The daemon cannot tell the difference.
VIEWERS = """
import sys, time, urllib.request
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
while True:
    for path in ("/api/streams", "/api/streams/qubit"):
        direct.open(sys.argv[1] + path).read()
    print(flush=True)
    time.sleep(1 / int(sys.argv[2]))
"""


def processor_seconds(daemon):
    fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def loop(instrument, system, period=0.0):
    trips, begun = [], time.perf_counter()
    while time.perf_counter() < begun + SECONDS:
        reading = system.measure(instrument.ask().settings)
        started = time.perf_counter()
        instrument.tell(reading.settings, reading.value)
        trips.append(1e3 * (time.perf_counter() - started))
        time.sleep(max(begun + len(trips) * period - time.perf_counter(), 0))
    return trips


@contextlib.contextmanager
def watched(url, viewers):
    command = [sys.executable, "-c", VIEWERS, url, str(viewers)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.kill()


def main():
    system = SimulatedSystem(StreamConfig.model_validate(tomllib.loads(STREAM)["streams"]["qubit"]))
    trips = {0: [], 1: [], 10: []}
    busy = dict.fromkeys(trips, 0.0)
    with (
        broker_and_folder() as (broker, folder),
        Daemon(folder, STREAM, broker.url) as daemon,
        Instrument("qubit", broker.url) as instrument,
    ):
        loop(instrument, system)
        # In turns and in every order, so that a change in the machine's load hits all alike.
        for order in itertools.islice(itertools.cycle(itertools.permutations(trips)), ROUNDS):
            for viewers in order:
                with watched(daemon.http_url, viewers) if viewers else contextlib.nullcontext():
                    trips[viewers] += loop(instrument, system)
                    before = processor_seconds(daemon)
                    loop(instrument, system, period=0.1)
                    busy[viewers] += processor_seconds(daemon) - before
    seconds = ROUNDS * SECONDS
    for viewers, found in trips.items():
        median, tail = np.quantile(found, [0.5, 0.99])
        print(
            f"{viewers:2} viewers: flat out {len(found) / seconds:.0f} a second, median "
            f"{median:.2f} ms, p99 {tail:.2f} ms; at 10 a second the daemon takes "
            f"{busy[viewers] / seconds:.1%} of a core"
        )


if __name__ == "__main__":
    main()
