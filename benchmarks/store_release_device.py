"""Writes a state with a chain, a retraction and a history into tests/daemon/stored_devices/.

Run it when one of those formats changes: python benchmarks/store_release_device.py NAME
"""

import shutil
import sys
import time
from pathlib import Path

from service_rig import Daemon, broker_and_folder

from nextshot.adapters.instrument import Instrument
from support.services import command, feed, slope

STREAMS = slope("coarse", "stop.measurements = 5") + slope(
    "fine", "particles = 200", '{ from = "coarse.a", widen = 3.0 }'
)


def main(name):
    target = Path(__file__).parents[1] / "tests/daemon/stored_devices" / name
    with broker_and_folder() as (broker, folder), Daemon(folder, STREAMS, broker.url) as daemon:
        with Instrument("coarse", broker.url) as coarse, Instrument("fine", broker.url) as fine:
            feed(coarse, 5)
            fine.ask()
            feed(fine, 8)
            since = time.time()
            feed(fine, 4, truth=3.0)
            command(daemon, "retract", "--stream", "fine", "--since", since)
            estimate = fine.estimate()
        daemon.stop()
        shutil.copytree(daemon.state, target / "stored", ignore=shutil.ignore_patterns("locks"))
        for kind in ("jsonl", "csv"):
            command(daemon, "export", "--stream", "fine", "--output", target / f"fine.{kind}")
    (target / "streams.toml").write_text(STREAMS)
    (target / "estimate.json").write_text(estimate.model_dump_json(indent=2) + "\n")
    print(f"wrote {target}")


if __name__ == "__main__":
    main(*sys.argv[1:])
