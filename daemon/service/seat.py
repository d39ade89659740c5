"""A daemon's place in its state folder: the lock, and the name that the broker knows it by."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.journal.state_folder import StorageError, hold_lock, lock_path
from nextshot.algorithms.errors import InputError

_REMEMBERED_SOURCES = 1000


class Session(NamedTuple):
    """If it is `lasting`, the broker keeps its QoS 1 messages while it is away."""

    name: str
    lasting: bool
    former_sources: list[str]


class Seat:
    """Raises InputError if another daemon has it, and StorageError if the disk fails."""

    def __init__(self, folder: Path, name: str, sources: list[str]) -> None:
        self._folder, self._name, self._sources = folder, name, sources
        self._file = lock_path(folder, f"{name}.session")
        with contextlib.ExitStack() as attempt:
            self._identity = attempt.enter_context(hold_lock(folder, name))
            self.session = self._recall()
            self._remember()
            self._held = attempt.pop_all()

    def keep(self) -> None:
        """Take it again, if the folder has been deleted."""
        if not lock_path(self._folder, self._name).exists():
            self._held.enter_context(hold_lock(self._folder, self._name, self._identity))
            self._remember()

    def listen_to(self, sources: list[str]) -> None:
        """In place of those so far, which the broker may still have in the session."""
        former = [x for x in self.session.former_sources + self._sources if x not in sources]
        self.session = self.session._replace(former_sources=former[-_REMEMBERED_SOURCES:])
        self._sources = sources
        self._remember()

    def close(self) -> None:
        self._held.close()

    def _recall(self) -> Session:
        """A copy of the folder is another daemon, and must not take this one's name."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._file.read_bytes())
            if stored["of"] == self._owner:
                former = [each for each in stored["sources"] if each not in self._sources]
                return Session(stored["name"], True, former[-_REMEMBERED_SOURCES:])
        # As a release that kept no name made it, so that an upgrade finds its queue.
        digest = hashlib.sha256(ascii((self._owner, self._sources)).encode()).hexdigest()
        return Session(f"nextshot{digest[:15]}", True, [])

    def _remember(self) -> None:
        sources = self.session.former_sources + self._sources
        stored = {"version": 1, "of": self._owner, "name": self.session.name, "sources": sources}
        try:
            with replacing(self._file, is_precious=False) as file:
                file.write(json.dumps(stored).encode())
        except InputError as error:
            raise StorageError(str(error)) from None

    @property
    def _owner(self) -> str:
        return f"{self._identity} {self._folder}"
