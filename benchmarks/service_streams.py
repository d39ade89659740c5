"""200 streams, each in a closed loop of its own: on one daemon, and split over two shards.

python benchmarks/service_streams.py
"""

import contextlib
import random
import time

from service_rig import LEVEL, Daemon, Peer, broker_and_folder, megabytes, wait_for

STREAMS, STEPS = 200, 100


def run(streams, shards):
    chance, names = random.Random(0), [f"q{index}" for index in range(streams)]
    config = "".join(LEVEL.replace("level", name) for name in names)
    with broker_and_folder() as (broker, folder), contextlib.ExitStack() as stack:
        started, daemons = time.perf_counter(), []
        for index in range(1, shards + 1):
            part = ("--shard", f"{index}/{shards}") if shards > 1 else ()
            daemon = Daemon(folder / str(index), config, broker.url, arguments=part, wait=False)
            daemons.append(stack.enter_context(daemon))
        wait_for(lambda: all(daemon.is_ready() for daemon in daemons))
        start_up = time.perf_counter() - started
        peer = stack.enter_context(Peer(broker.port))
        designs = {name: peer.heard[f"{name}/design"] for name in names}
        wait_for(lambda: all(designs.values()))
        started, sent = time.perf_counter(), dict.fromkeys(names, 0)
        while any(designs[name][-1]["count"] < STEPS for name in names):
            for name in names:
                if designs[name][-1]["count"] == sent[name] < STEPS:
                    sent[name] += 1
                    reading = {"seq": sent[name], "value": chance.gauss(3, 1)}
                    peer.publish(reading, topic=f"nextshot/{name}/measurement")
            time.sleep(0.005)
        rate = streams * STEPS / (time.perf_counter() - started)
        memory = " + ".join(f"{megabytes(daemon):.0f}" for daemon in daemons)
    print(
        f"{streams} streams, {shards} daemon(s): ready in {start_up:.1f} s, "
        f"{rate:,.0f} round trips/s in all, {memory} MB resident"
    )
    return rate


if __name__ == "__main__":
    run(STREAMS // 10, 1)
    ratio = run(STREAMS, 1) / run(STREAMS, 2)
    print(f"one daemon does {ratio:.2f} times as many as two shards")
