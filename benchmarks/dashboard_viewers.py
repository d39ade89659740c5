"""What watching the dashboard costs a closed loop that runs flat out.

python benchmarks/dashboard_viewers.py
"""

import subprocess
import sys
import time
import tomllib

import numpy as np
from service_latency import STREAM
from service_rig import Daemon, broker_and_folder

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.simulation import SimulatedSystem

ROUNDS, SECONDS = 6, 4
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


def loop(instrument, system):
    trips, end = [], time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        reading = system.measure(instrument.ask().settings)
        started = time.perf_counter()
        instrument.tell(reading.settings, reading.value)
        trips.append(1e3 * (time.perf_counter() - started))
    return trips


def watched_loop(instrument, system, url, viewers):
    command = [sys.executable, "-c", VIEWERS, url, str(viewers)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            return loop(instrument, system)
        finally:
            process.kill()


def main():
    system = SimulatedSystem(StreamConfig.model_validate(tomllib.loads(STREAM)["streams"]["qubit"]))
    trips = {0: [], 1: [], 10: []}
    with (
        broker_and_folder() as (broker, folder),
        Daemon(folder, STREAM, broker.url) as daemon,
        Instrument("qubit", broker.url) as instrument,
    ):
        loop(instrument, system)
        for _ in range(ROUNDS):  # in turns, so that a change in the machine's load hits all alike
            trips[0] += loop(instrument, system)
            for viewers in (1, 10):
                trips[viewers] += watched_loop(instrument, system, daemon.http_url, viewers)
    for viewers, found in trips.items():
        median, tail = np.quantile(found, [0.5, 0.99])
        rate = len(found) / (ROUNDS * SECONDS)
        print(
            f"{viewers:2} viewers: {rate:.0f} a second, median {median:.2f} ms, p99 {tail:.2f} ms"
        )


if __name__ == "__main__":
    main()
