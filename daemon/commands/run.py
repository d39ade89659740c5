"""`nextshot run`."""

import contextlib
import os
import signal
import sys
from typing import Annotated

import typer

from nextshot.daemon.command_options import ConfigPath

_OPEN_FILES = 8192


def main(
    config: ConfigPath,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Serve part I of N of the streams, from 1.")
    ] = None,
) -> None:
    """Run the daemon: take in measurements, and publish designs and estimates."""
    signals: list[int] = []
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    hang_ups: list[int] = []
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, _: hang_ups.append(number))
    _tune_process()

    from nextshot.daemon.config import load_config
    from nextshot.daemon.service.lifecycle import running
    from nextshot.daemon.service.shards import Shard

    part = None if shard is None else Shard.parse(shard)
    with running(load_config(config), part, log_level="info") as service:
        while not signals and not service.wait(0.1):
            if hang_ups:
                hang_ups.clear()
                service.reload()


def _tune_process() -> None:
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")  # read when numpy is imported
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    # A flood holds up the other threads for this long each time they wake; 5 ms by default.
    sys.setswitchinterval(0.001)
    if sys.platform != "win32":
        import resource

        # A stream keeps four files open, and the usual limit is 256 or 1024.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
