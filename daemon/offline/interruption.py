"""Ctrl-C, put off until the belief is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interruption:
    """While it is `listening`, a first Ctrl-C in a `held` block is raised at the block's end."""

    def __init__(self) -> None:
        self.happened = self.is_held = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Ends quietly on the first Ctrl-C."""
        is_ours = threading.current_thread() is threading.main_thread()
        before = signal.signal(signal.SIGINT, self._hear) if is_ours else None
        try:
            yield
        except KeyboardInterrupt:
            if self.is_held:  # a second one, which may have left an update half done
                raise
        finally:
            if before is not None:
                signal.signal(signal.SIGINT, before)

    @contextmanager
    def held(self) -> Iterator[None]:
        self.is_held = True
        yield
        self.is_held = False
        if self.happened:
            raise KeyboardInterrupt

    def _hear(self, *_: object) -> None:
        may_wait, self.happened = self.is_held and not self.happened, True
        if not may_wait:
            raise KeyboardInterrupt
