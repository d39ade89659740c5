"""Tests wait on conditions, with room for a loaded machine."""

import contextlib
import time

PATIENCE = 90


def wait_for(condition, what="the condition", seconds=PATIENCE):
    """The first true result of `condition()`. An OSError counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if result := condition():
                return result
        time.sleep(0.01)
    raise TimeoutError(f"waited {seconds} s for {what}")
