"""`nextshot retract`."""

import math
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from nextshot.algorithms.errors import InputError
from nextshot.daemon.command_options import ConfigPath, StreamNames, Timeout

_WHEN = (
    "Seconds since 1970, or a date such as '2026-03-01 14:30', in local time unless it has a zone."
)


def main(
    config: ConfigPath,
    stream: StreamNames = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=_WHEN)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Likewise; else now.")] = None,
    run: Annotated[
        str | None, typer.Option("--run", metavar="NAME", help="Only that run's measurements.")
    ] = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Bring them back; alone, undo the last retraction.")
    ] = False,
    listing: Annotated[
        bool, typer.Option("--list", help="Only show the runs in the journal, with their times.")
    ] = False,
    timeout: Timeout = 10,
) -> None:
    """Leave out what arrived in a span of time, or a run. The journal keeps all of it."""
    from nextshot.adapters.journal.entries import Selection
    from nextshot.algorithms.validation import parse
    from nextshot.daemon.clients.control import send_command

    given = {"since": _seconds("--since", since), "until": _seconds("--until", until), "run": run}
    selects = any(each is not None for each in given.values())
    if listing and (selects or undo):
        raise InputError("--list changes nothing, and goes with --stream alone")
    if listing:
        _list_runs(config, stream)
        return
    if not (selects or undo):
        raise InputError("say what to leave out, with --since, --until or --run")
    which = parse(Selection, given, InputError) if selects else None
    send_command(config, stream, "restore" if undo else "retract", timeout, which)


def _list_runs(config: Path, streams: list[str] | None) -> None:
    from nextshot.adapters.journal.reading import StoredJournal
    from nextshot.adapters.terminal.report import Line, print_blocks
    from nextshot.daemon.offline.runs import table_of_runs
    from nextshot.daemon.outline import load_outline

    loaded = load_outline(config)
    for name in loaded.names_of(streams):
        runs = table_of_runs(StoredJournal(loaded.storage.dir, name).entries())
        print_blocks([Line(name, "bold"), runs])


def _seconds(option: str, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = datetime.fromisoformat(text.strip()).timestamp()
        except (ValueError, OverflowError, OSError):
            seconds = math.nan
    # A year, or a date with no dashes, would pass for a moment in 1970 and retract everything.
    if not (seconds == 0 or 1e8 < seconds < 1e11):
        raise InputError(
            f"{option}: give seconds since 1970, or a date such as '2026-03-01 14:30', not {text!r}"
        )
    return seconds
