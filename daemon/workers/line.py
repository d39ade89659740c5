"""A stream's line from its worker to the daemon, which alone has the journal, log and metrics."""

import traceback
from collections.abc import Sequence
from queue import SimpleQueue
from typing import Any

from nextshot.adapters.journal.amendments import Amendments
from nextshot.adapters.journal.checkpoints import Checkpoint
from nextshot.adapters.journal.entries import Command, Entry
from nextshot.adapters.journal.layout import Row, decode_entry
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.daemon.workers.activity import IDLE, Activity
from nextshot.daemon.workers.channel import Call, WorkerEnd

_CUT = "the stream has moved to another worker"


class Line:
    """For the stream's own turns. It calls the methods of its `Delegate` by name."""

    def __init__(self, channel: WorkerEnd, activity: Activity, slot: int) -> None:
        self._channel, self._activity, self._slot = channel, activity, slot
        self._gathered: list[Call] = []
        self.replies: SimpleQueue[Any] = SimpleQueue()
        self.is_cut = False

    def cut(self) -> None:
        """From any thread, once the daemon no longer listens."""
        self.is_cut = True
        self.replies.put(StorageError(_CUT))

    def mark(self, doing: int) -> int:
        return self._activity.mark(self._slot, doing)

    def tell(self, method: str, *arguments: Any) -> None:
        """It goes with the next `flush`."""
        self._gathered.append((self._slot, method, arguments))

    def flush(self) -> None:
        if calls := self._gathered:
            self._gathered = []
            self._channel.send(calls)

    def log(self, level: str, event: str, **fields: Any) -> None:
        if error := fields.pop("exc_info", None):
            fields["exception"] = "".join(traceback.format_exception(error))
        self.tell("on_log", level, event, fields)

    def ask_journal(self, method: str, *arguments: Any) -> Any:
        if self.is_cut:
            raise StorageError(_CUT)
        doing = self.mark(IDLE)  # a slow disk is no fault of the model
        self.tell("on_request", method, arguments)
        self.flush()
        reply = self.replies.get()
        self.mark(doing)
        if isinstance(reply, StorageError):
            raise reply
        return reply


class RemoteJournal:
    """As much of a `Journal` as a `Follower` needs."""

    def __init__(self, line: Line, seed: int, last: int, pruned: int) -> None:
        self._line = line
        self.seed, self.last, self.pruned = seed, last, pruned
        self.newest: list[Row] = []  # saves a closed loop from asking for what was just written

    def read(self, after: int) -> list[tuple[int, Entry | None]]:
        rows = self.newest
        if not rows or rows[0][0] != after + 1:
            rows = self._line.ask_journal("rows", after)
        return [(row[0], decode_entry(row)) for row in rows]

    def last_command(self, among: Sequence[Command], until: int) -> tuple[int, Command | None]:
        position, command = self._line.ask_journal("last_command", among, until)
        return position, command

    def amendments(self, until: int) -> Amendments:
        found: Amendments = self._line.ask_journal("amendments", until)
        return found

    def last_measured(self, until: int) -> float | None:
        arrived: float | None = self._line.ask_journal("last_measured", until)
        return arrived

    def checkpoints(self) -> list[Checkpoint]:
        return list(self._line.ask_journal("checkpoints"))

    def left_out(self, fingerprint: str) -> list[int]:
        return list(self._line.ask_journal("left_out", fingerprint))

    def save(self, checkpoint: Checkpoint) -> None:
        self._line.ask_journal("save", checkpoint)
