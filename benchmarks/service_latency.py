"""From a measurement to the next design, journal on, beside four bare hops through the broker.

python benchmarks/service_latency.py
"""

import json
import queue
import socket
import time
import tomllib

import numpy as np
import paho.mqtt.client as mqtt
from service_rig import Daemon, broker_and_folder

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.simulation import SimulatedSystem

STREAM = """
[streams.qubit]
noise = "binomial"
shots = 1
interval = 1.0
seed = 1
settings.t = { min = 0.1, max = 1000.0, scale = "log" }
settings.w0 = { min = -10.0, max = 10.0 }
[streams.qubit.models.precession]
formula = "sin((w - w0)*t/2)**2"
parameters.w = { uniform = [0.0, 1.5], drift = 0.026 }
"""
WARM_UP, TRIPS = 200, 3000


def main():
    system = SimulatedSystem(StreamConfig.model_validate(tomllib.loads(STREAM)["streams"]["qubit"]))
    inbox = queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: inbox.put(json.loads(message.payload))

    def exchange(topic, payload, times=1):
        started = time.perf_counter()
        for _ in range(times):
            client.publish(topic, payload)
            answer = inbox.get(timeout=60)
        return answer, 1e3 * (time.perf_counter() - started)

    with broker_and_folder() as (broker, folder), Daemon(folder, STREAM, broker.url):
        client.connect("127.0.0.1", broker.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([("nextshot/qubit/design", 0), ("echo", 0)])
        client.loop_start()
        design, trips = inbox.get(timeout=60), []
        for seq in range(WARM_UP + TRIPS):
            reading = system.measure(design["settings"]).model_copy(update={"seq": seq})
            payload = reading.model_dump_json(exclude_none=True)
            design, milliseconds = exchange("nextshot/qubit/measurement", payload)
            assert design["ack"] == {"seq": seq}
            trips.append(milliseconds)
        hops = np.median([exchange("echo", "{}", times=2)[1] for _ in range(TRIPS)])
        client.disconnect()
        client.loop_stop()
    median, tail = np.quantile(trips[WARM_UP:], [0.5, 0.99])
    print(f"four bare hops {hops:.2f} ms")
    print(f"median {median:.2f} ms: {median / hops:.1f} times those (target: 4.8 or less; aim: 3)")
    print(f"p99 {tail:.2f} ms: {tail / median:.1f} times the median (target: 5 or less)")


if __name__ == "__main__":
    main()
