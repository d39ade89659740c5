"""Tries a user's Python code in a process of its own, before a running daemon imports it."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from nextshot.algorithms.errors import ConfigError, InputError
from nextshot.daemon.config import Config, load_config


def rehearse(config: Config, streams: list[str], timeout: float) -> None:
    """Raises ConfigError if that process crashes or hangs."""
    command = [sys.executable, "-P", "-m", __name__, str(config.path), *streams]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    whose = f"streams: the Python code of {', '.join(streams)}"
    try:
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise ConfigError(f"{whose} took over [workers] timeout = {timeout:g} s") from None
    if done.returncode or not done.stdout.rstrip().endswith(b"survived"):
        raise ConfigError(f"{whose} ended the process that tried it (code {done.returncode})")


if __name__ == "__main__":
    with contextlib.suppress(InputError):  # the daemon meets that too, and reports it
        loaded = load_config(Path(sys.argv[1]))
        for name in sys.argv[2:]:
            loaded.estimator(name)
    print("survived")
