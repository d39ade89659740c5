"""Asks every daemon that runs a config to read it again, and prints what came of it."""

import contextlib
import secrets
from pathlib import Path

from nextshot.adapters.instrument.overview import TOPICS, Overview
from nextshot.adapters.mqtt.reloads import Reloaded, Request
from nextshot.adapters.mqtt.topics import RELOAD, RELOADED
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms.errors import ConfigError
from nextshot.daemon.clients.session import visit
from nextshot.daemon.config import load_config


def request_reload(path: Path, timeout: float) -> None:
    try:
        config = load_config(path)
    except ConfigError as error:
        raise ConfigError(f"{error}; nothing is reloaded") from None
    overview, answers = Overview(), dict[str, Reloaded]()
    request = Request(id=secrets.token_hex(8), digest=config.digest_on_disk())

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        overview.hear(topic, payload, retained)
        with contextlib.suppress(ValueError):
            if topic == RELOADED and (x := Reloaded.model_validate_json(payload)).id == request.id:
                answers[x.daemon] = x

    def is_over() -> bool:
        return bool(answers) and overview.daemons().keys() <= answers.keys()

    sent = RELOAD, request.model_dump_json()
    visit(config, [TOPICS[0], RELOADED], receive, is_over, timeout, sent)
    ours = [each for each in answers.values() if not each.other_file]
    for answer in (each for each in ours if not each.error):
        print(printable(_account(answer, named=len(ours) > 1)))
    for answer in (each for each in ours if each.error):
        raise ConfigError(printable(f"{answer.error}; the daemon goes on with the old config"))
    for daemon, streams in overview.daemons().items():
        if config.streams.keys() & streams or not ours:
            if daemon not in answers:
                raise SystemExit(f"nextshot: a daemon has not answered within {timeout:g} s")
            if (other := answers[daemon]).other_file:
                where = f"the daemon on {other.host} runs {other.config or 'no file'}"
                raise ConfigError(printable(f"{where}, which differs from {path}; edit that one"))
    if not ours:
        raise SystemExit(f"nextshot: no daemon that runs {path} answered within {timeout:g} s")


def _account(answer: Reloaded, named: bool) -> str:
    lists = {"Added": answer.added, "Changed": answer.changed, "Removed": answer.removed}
    lines = [f"{what}: {', '.join(names)}" for what, names in lists.items() if names]
    lines = lines or ["No stream has changed."]
    if answer.rebuilding:
        lines.append(f"Not ready yet: {', '.join(answer.rebuilding)}")
    lines += [f"The change to [{table}] needs a restart." for table in answer.needs_restart]
    return "\n".join(f"{answer.host} {answer.daemon}: " * named + line for line in lines)
