"""Memory over a million numbered measurements, and the restart after a `kill -9` at the end.

python benchmarks/service_million.py
"""

import random
import time

from service_rig import LEVEL, Daemon, Peer, broker_and_folder, megabytes, pour, wait_for

STAGE, STAGES = 100_000, 10


def main():
    chance, resident = random.Random(0), []
    with (
        broker_and_folder() as (broker, folder),
        Daemon(folder, LEVEL, broker.url) as daemon,
        Peer(broker.port) as peer,
    ):
        designs = peer.messages("design")
        for end in range(STAGE, STAGE * STAGES + 1, STAGE):
            numbers = range(end - STAGE, end)
            pour(broker, ({"run": "r1", "seq": n, "value": chance.gauss(3, 1)} for n in numbers))()
            wait_for(lambda end=end: designs and designs[-1]["count"] == end, seconds=600)
            resident.append(megabytes(daemon))
            print(f"{end:>9,} measurements: {resident[-1]:.1f} MB resident", flush=True)
        daemon.kill()
        designs.clear()
        started = time.perf_counter()
        daemon.start(wait=False)
        count = wait_for(lambda: designs)[-1]["count"]
        seconds = time.perf_counter() - started
        size = sum(file.stat().st_size for file in daemon.state.glob("level.*")) / 2**20
    print(f"memory changed by {resident[-1] / resident[0] - 1:+.1%} (target: within 5%)")
    print(f"restart to a design from all {count:,}: {seconds:.2f} s (target: under 3)")
    print(f"journal: {size:.0f} MB")


if __name__ == "__main__":
    main()
