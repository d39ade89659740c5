"""The broker's process. It reports on standard output, and ends when standard input does."""

import asyncio
import json
import os
import signal
import sys
import threading
import time
from collections import Counter

from nextshot.adapters.broker.connection import Broker, Connection
from nextshot.adapters.broker.router import Router

_REPORTS_A_SECOND = 5  # of each kind


def main(host: str, port: str, owner: str, *flags: str) -> None:
    # A signal to the whole group is meant for the daemon, which still has goodbyes to send.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    # Windows's default loop stops listening for good if a client resets while it is accepted.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(host, int(port), owner, "--wait-for-owner" in flags))


async def _serve(host: str, port: int, owner: str, waits_for_owner: bool) -> None:
    reported = Counter[str]()

    def report(event: str, client: str, reason: str) -> None:
        reported[event] += 1
        if reported[event] <= _REPORTS_A_SECOND:
            print(json.dumps({"event": event, "client": client, "reason": reason}), flush=True)

    broker = Broker(Router(report), report, owner, waits_for_owner, on_hold=waits_for_owner)
    await asyncio.get_running_loop().create_server(lambda: Connection(broker), host, port)
    while True:
        asleep_at = time.monotonic()
        await asyncio.sleep(1)
        reported.clear()
        if time.monotonic() - asleep_at < 2:  # or the silence was the broker's own
            for connection in list(broker.connections):
                connection.check_silence()


def _end_with_the_daemon() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
