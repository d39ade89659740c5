"""Readings a second from a sender that never waits: the daemon beside a bare aiomqtt subscriber.

python benchmarks/service_flood.py
"""

import asyncio
import random
import statistics
import time

import aiomqtt
from service_rig import LEVEL, Daemon, Peer, broker_and_folder, pour, wait_for

READINGS, ROUNDS = 50_000, 3


async def bare_rate(broker, publish):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("nextshot/level/measurement")
        started, count = time.perf_counter(), 0
        sender = asyncio.get_running_loop().run_in_executor(None, publish)
        async for _ in client.messages:
            if (count := count + 1) == READINGS:
                break
        seconds = time.perf_counter() - started
        await sender
    return READINGS / seconds


def daemon_rate(broker, folder, publish):
    """Until the last reading is in the journal, in the belief and answered."""
    with Daemon(folder, LEVEL, broker.url), Peer(broker.port) as peer:
        designs = peer.messages("design")
        wait_for(lambda: designs and designs[-1]["count"] == 0)
        started = time.perf_counter()
        publish()
        wait_for(lambda: designs[-1]["count"] == READINGS, seconds=600)
        return READINGS / (time.perf_counter() - started)


def main():
    chance, ratios = random.Random(0), []
    for _ in range(ROUNDS):
        with broker_and_folder() as (broker, folder):
            publish = pour(broker, ({"value": chance.gauss(3, 1)} for _ in range(READINGS)))
            bare = asyncio.run(bare_rate(broker, publish))
            daemon = daemon_rate(broker, folder, publish)
        ratios.append(daemon / bare)
        print(f"bare subscriber {bare:,.0f}/s, daemon {daemon:,.0f}/s: {daemon / bare:.2f}")
    print(f"median ratio {statistics.median(ratios):.2f} (target: 0.5 or more)")


if __name__ == "__main__":
    main()
