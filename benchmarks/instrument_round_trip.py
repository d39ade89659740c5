"""Time from `tell` to the next design, for `Instrument` and for a stock QoS 1 client.

usage: python benchmarks/instrument_round_trip.py [ROUND_TRIPS]        needs `mosquitto`

The model is one Gaussian level, so the time is that of the broker, the journal and the client.
"""

import contextlib
import json
import queue
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from nextshot.adapters.instrument import Instrument

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.brokers import Mosquitto
from support.daemons import Daemon
from support.peers import LEVEL


def with_instrument(daemon, values):
    with Instrument("level", daemon.url) as stream:
        for value in values:
            started = time.perf_counter()
            stream.tell({}, value)
            stream.ask()
            yield time.perf_counter() - started


def with_stock_client(daemon, values):
    designs = queue.SimpleQueue()
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: designs.put(json.loads(message.payload))
    client.connect("127.0.0.1", daemon.port)
    client.subscribe("nextshot/level/design", 1)
    client.loop_start()
    designs.get(timeout=30)
    for seq, value in enumerate(values):
        ack, started = {"run": "stock", "seq": seq}, time.perf_counter()
        client.publish("nextshot/level/measurement", json.dumps(ack | {"value": value}), 1)
        while designs.get(timeout=30).get("ack") != ack:
            pass
        yield time.perf_counter() - started
    client.disconnect()
    client.loop_stop()


def main(round_trips):
    values = np.random.default_rng(0).normal(size=round_trips).tolist()
    print(f"{'broker':<20}{'client':<14}{'median ms':>10}{'p99 ms':>10}{'over 35 ms':>12}")
    for name in ("default Mosquitto", "tuned Mosquitto", "embedded"):
        with contextlib.ExitStack() as stack:
            folder, url = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
            if name != "embedded":
                url = stack.enter_context(Mosquitto(folder, tuned="tuned" in name)).url
            daemon = stack.enter_context(Daemon(folder, LEVEL, url))
            for client, trips in (
                ("Instrument", with_instrument(daemon, values)),
                ("stock, QoS 1", with_stock_client(daemon, values[:100])),
            ):
                ms = 1000 * np.array(list(trips))
                median, p99 = np.percentile(ms, [50, 99])
                print(f"{name:<20}{client:<14}{median:>10.2f}{p99:>10.1f}{np.mean(ms > 35):>12.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
