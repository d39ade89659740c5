"""Sends a command to a running daemon, and waits until it is in the journal."""

import contextlib
import secrets
import sys
from pathlib import Path

from nextshot.adapters.instrument.conversation import Rejection
from nextshot.adapters.journal.entries import Order, Selection
from nextshot.adapters.mqtt.payloads import CommandMessage
from nextshot.adapters.mqtt.topics import stream_topic
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import Ack, Design
from nextshot.daemon.clients.session import visit
from nextshot.daemon.outline import Outline, load_outline

_DONE = {
    "reset": "reset to its prior",
    "pause": "paused",
    "resume": "resumed",
    "retract": "retracted",
    "restore": "restored",
}


def send_command(
    path: Path,
    streams: list[str] | None,
    command: Order,
    timeout: float,
    which: Selection | None = None,
) -> None:
    """Print what became of it, and exit with 1 if the daemon did not answer."""
    config = load_outline(path)
    for name in config.names_of(streams):
        _send(config, name, command, timeout, which)
    if command == "retract" and config.storage.keep_days:
        print(
            "note: the belief is now without anything that keep_days has deleted", file=sys.stderr
        )


def _send(
    config: Outline, name: str, command: Order, timeout: float, which: Selection | None
) -> None:
    ack = Ack(run=f"command-{secrets.token_hex(8)}", seq=0)
    order = CommandMessage(command=command, which=which, run=ack.run, seq=ack.seq)
    topics = [stream_topic(name, "design"), stream_topic(name, "rejected")]
    answers: list[Design | Rejection] = []

    def receive(topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError):
            if topic == topics[0] and (design := Design.model_validate_json(payload)).ack == ack:
                answers.append(design)
            elif (refusal := Rejection.model_validate_json(payload)).run == ack.run:
                answers.append(refusal)

    request = stream_topic(name, "command"), order.model_dump_json(exclude_none=True)
    if not visit(config, topics, receive, lambda: answers, timeout, request):
        raise SystemExit(
            f"nextshot: no daemon acknowledged the {command} of {name!r} within {timeout:g} s; "
            "check that one is running and ready (if it is only busy, it will still obey)"
        )
    if isinstance(answer := answers[0], Rejection):
        raise InputError(f"{name}: {answer.reason}")
    parts = [f"{_DONE[command]} {which or ''}".rstrip()]
    count = f"measurements in the belief: {answer.count}"
    parts.append("the belief is catching up" if answer.pending else count)
    parts += [f"still paused, as {answer.reason}"] * bool(command == "resume" and answer.reason)
    print(printable(f"{name}: {'; '.join(parts)}"))
