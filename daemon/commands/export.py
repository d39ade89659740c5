"""`nextshot export`."""

import sys
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nextshot.daemon.command_options import (
    ConfigPath,
    CornerPath,
    PosteriorPath,
    SavePath,
    StreamName,
)


class Format(StrEnum):
    JSONL = "jsonl"
    CSV = "csv"


def main(
    config: ConfigPath,
    stream: StreamName = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A file, in place of standard output.")
    ] = None,
    kind: Annotated[
        Format | None, typer.Option("--format", help="By default jsonl, or csv for a .csv file.")
    ] = None,
    corner: CornerPath = None,
    posterior: PosteriorPath = None,
    save: SavePath = None,
) -> None:
    """Write out a stream's journal, or its present belief. The daemon may be running."""
    from nextshot.adapters.files.outputs import refuse_overwriting, replacing
    from nextshot.adapters.journal.reading import StoredJournal
    from nextshot.adapters.journal.state_folder import journal_path
    from nextshot.daemon.config import load_config
    from nextshot.daemon.offline.export import export_lines

    loaded = load_config(config)
    name, _ = loaded.pick(stream)
    state = loaded.storage.dir
    asked = {"corner": corner, "posterior": posterior, "save": save}
    paths = {option: path for option, path in asked.items() if path}
    inputs = [config, *(journal_path(state, each) for each in loaded.streams)]
    refuse_overwriting(inputs, [*paths.values(), *filter(None, [output])])
    journal = StoredJournal(state, name)
    if paths:
        from nextshot.daemon.offline.outputs import Outputs
        from nextshot.daemon.offline.present import present_belief

        prior = loaded.estimator(name)
        with (outputs := Outputs(prior.config, paths)).opened():
            outputs.write(present_belief(prior.config, journal))
    warnings = []
    if output or kind or not paths:
        named_csv = output is not None and output.suffix.lower() == ".csv"
        lines = export_lines(journal, kind is Format.CSV if kind else named_csv)
        with replacing(output) if output else nullcontext(sys.stdout.buffer) as file:
            file.writelines(line.encode() for line in lines)
            file.flush()
        if journal.pruned:
            warnings.append(
                "[storage] keep_days has deleted older measurements, so a replay of this "
                "export may differ from the live result"
            )
    for warning in journal.warnings() + warnings:
        print(f"warning: {warning}", file=sys.stderr)
