"""Shows how often a slow model function has been called, as that is where a fit's time goes."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from nextshot.adapters.terminal.report import printable
from nextshot.algorithms.models.plain_function import call_watcher

_REFRESH_SECONDS = 0.5


@contextmanager
def showing_calls() -> Iterator[None]:
    """On one line of a terminal or a notebook, which is rewritten and at last wiped."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield
        return
    line = _Line()
    token = call_watcher.set(line.count)
    try:
        yield
    finally:
        call_watcher.reset(token)
        line.wipe()


class _Line:
    def __init__(self) -> None:
        self._calls = 0
        self._started = time.monotonic()
        self._shown_at = -math.inf
        self._width = 0

    def count(self, name: str) -> None:
        self._calls += 1
        now = time.monotonic()
        if now - self._shown_at >= _REFRESH_SECONDS:
            self._shown_at = now
            seconds = now - self._started
            text = printable(f"Fitting {name}: call {self._calls:,}, after {seconds:.0f} s")
            self._width = max(self._width, len(text))
            print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)

    def wipe(self) -> None:
        print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
