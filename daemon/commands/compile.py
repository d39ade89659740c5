"""`nextshot compile`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nextshot.algorithms.errors import ConfigError, InputError, under_key
from nextshot.daemon.command_options import ConfigPath, StreamName


def main(
    config: ConfigPath,
    stream: StreamName = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for STREAM.h and STREAM.c.")
    ] = Path(),
    single: Annotated[
        bool, typer.Option("--single", help="Work in single precision, as a Cortex-M4 does.")
    ] = False,
    from_belief: Annotated[
        bool, typer.Option("--from-belief", help="Start from the stream's belief, not its prior.")
    ] = False,
    trials: Annotated[
        int, typer.Option(min=0, help="Simulated runs to judge the filter by; 0 for none.")
    ] = 20,
) -> None:
    """Write a stream's filter as C, for a controller, and see how it does in simulation."""
    from threadpoolctl import threadpool_limits

    from nextshot.adapters.compiler.files import filter_files, write_files
    from nextshot.adapters.compiler.library import Filter
    from nextshot.adapters.compiler.trial import compare
    from nextshot.adapters.terminal.compiled import trial_blocks
    from nextshot.adapters.terminal.report import print_blocks, printable
    from nextshot.algorithms import chain
    from nextshot.algorithms.compiled.plan import Plan
    from nextshot.daemon.config import load_config
    from nextshot.daemon.offline.starting_belief import starting_belief

    def warn(text: str) -> None:
        print(printable(f"warning: {text}"), file=sys.stderr)

    loaded = load_config(config)
    name, table = loaded.pick(stream)
    start = None
    with under_key(f"streams.{name}"):
        # Before the journal is read, which may take long.
        plan = Plan(table, single and not from_belief)
        for model, parameter, _ in () if from_belief else chain.takers(table):
            raise ConfigError(
                f"models.{model}.parameters.{parameter}.from: only the daemon knows this prior; "
                "run the stream there, and add --from-belief"
            )
    if from_belief:
        belief = starting_belief(table, loaded.storage.dir, name)
        print(f"Starting from the belief after {belief.measurements:,} measurements.")
        for warning in belief.warnings:
            warn(warning)
        start = belief.draws
        with under_key(f"streams.{name}"):
            plan = Plan(belief.config, single, start)
    with under_key(f"streams.{name}"):
        files = filter_files(plan, name)
    paths = write_files(files, output)
    print(printable(f"Wrote {paths[0]} and {paths[1]}."), flush=True)
    if table.stop:
        warn("the filter never stops by itself; to honour `stop`, test its estimate")
    if not trials:
        return
    try:
        size = Filter(plan).size
        with threadpool_limits(1):
            scores = compare(plan, trials, start)
    except InputError as error:
        warn(f"the filter was not simulated, so nothing is known of how it does: {error}")
        return
    print()
    print_blocks(trial_blocks(plan, scores, trials, size))
