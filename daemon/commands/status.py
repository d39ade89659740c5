"""`nextshot status`."""

import json
import sys
import time
from typing import Annotated

import typer

from nextshot.daemon.command_options import ConfigPath, Timeout

_GRACE_SECONDS = 1.0  # for the other shards, once one has been heard


def main(
    config: ConfigPath,
    as_json: Annotated[bool, typer.Option("--json", help="Print each standing as JSON.")] = False,
    timeout: Timeout = 10,
) -> None:
    """Show every running stream's value, age and warnings, with trouble first."""
    from nextshot.adapters.instrument.overview import TOPICS, Overview
    from nextshot.adapters.terminal.device import status_blocks
    from nextshot.adapters.terminal.report import print_blocks
    from nextshot.algorithms.standing import needs
    from nextshot.daemon.clients.session import visit
    from nextshot.daemon.outline import load_outline

    loaded, overview, heard_at = load_outline(config), Overview(), list[float]()

    def is_over() -> bool:
        if overview.daemons() and not heard_at:
            heard_at.append(time.monotonic())
        is_whole = overview.standings().keys() >= loaded.streams.keys()
        return is_whole or any(time.monotonic() - at > _GRACE_SECONDS for at in heard_at)

    visit(loaded, TOPICS, overview.hear, is_over, timeout)
    if not overview.daemons():
        raise SystemExit(f"nextshot: no daemon was heard within {timeout:g} s; is one running?")
    standings, now = overview.standings(), overview.now()
    # Other daemons may share the broker.
    ours = [names for names in overview.daemons().values() if loaded.streams.keys() & names]
    if ours:
        standings = {x: standings[x] for names in ours for x in names if x in standings}
    if absent := [name for name in loaded.streams if name not in standings]:
        hint = "if the config has changed, use `nextshot reload`"
        print(f"warning: no daemon serves {', '.join(absent)}; {hint}", file=sys.stderr)
    if as_json:
        needed = needs(standings, now)
        print(
            json.dumps(
                {
                    name: each.model_dump(mode="json", exclude_none=True)
                    | {"age": each.age(now), "due": each.is_due(now), "need": needed.get(name)}
                    for name, each in standings.items()
                }
            )
        )
    else:
        print_blocks(status_blocks(standings, now))
