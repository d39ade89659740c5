"""200 streams, each in a closed loop of its own: on one daemon, and on the first release.

python benchmarks/service_streams.py
"""

import contextlib
import random
import time

from service_rig import LEVEL, Daemon, Peer, broker_and_folder, first_release, megabytes, wait_for

STREAMS, STEPS = 200, 100


def run(label, shards=1, is_first=False):
    chance, names = random.Random(0), [f"q{index}" for index in range(STREAMS)]
    config = "".join(LEVEL.replace("level", name) for name in names)
    with broker_and_folder() as (broker, folder), contextlib.ExitStack() as stack:
        env = first_release(folder) if is_first else None
        started, daemons = time.perf_counter(), []
        for index in range(1, shards + 1):
            part = ("--shard", f"{index}/{shards}") if shards > 1 else ()
            daemon = Daemon(
                folder / str(index), config, broker.url, arguments=part, env=env, wait=False
            )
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
        rate = STREAMS * STEPS / (time.perf_counter() - started)
        memory = " + ".join(f"{megabytes(daemon):.0f}" for daemon in daemons)
    print(
        f"{label}: ready in {start_up:.1f} s, "
        f"{rate:,.0f} round trips/s in all, {memory} MB resident"
    )
    return rate


if __name__ == "__main__":
    present = run("one daemon")
    one = run("the first release", is_first=True)
    two = run("the first release, on two shards", 2, is_first=True)
    print(
        f"{present / two:.2f} times the two shards (target: 1), {present / one:.1f} times the one"
    )
