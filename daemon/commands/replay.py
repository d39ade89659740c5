"""`nextshot replay`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nextshot.algorithms.errors import InputError
from nextshot.daemon.command_options import ConfigPath, StreamName


def main(
    config: ConfigPath,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table or JSON Lines; - is standard input.")
    ],
    stream: StreamName = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit, as .png, .pdf or .svg.")] = None,
    trace: Annotated[
        Path | None, typer.Option(help="Write the estimate after each measurement, as CSV.")
    ] = None,
    publish: Annotated[
        bool, typer.Option("--publish", help="Send it to the running daemon, through its broker.")
    ] = False,
    speed: Annotated[
        float | None, typer.Option(help="With --publish: times the recorded pace, up to inf.")
    ] = None,
) -> None:
    """Run a recording through the estimator, with no broker."""
    from nextshot.adapters.files.outputs import refuse_overwriting
    from nextshot.adapters.terminal.report import print_estimate, printable
    from nextshot.daemon.config import load_config
    from nextshot.daemon.offline.playback import Playback
    from nextshot.daemon.offline.replay import replay

    if speed is not None and not (publish and speed > 0):
        raise InputError("--speed: give a number above 0, together with --publish")
    if publish and (plot or trace):
        raise InputError("--plot and --trace need a replay of their own, without --publish")
    refuse_overwriting([config, file], [path for path in (plot, trace) if path])
    loaded = load_config(config)
    name, stream_config = loaded.pick(stream)
    playback = Playback(file, name, loaded.estimator(name))
    if publish:
        from nextshot.daemon.clients.publishing import play_to_daemon

        estimate = play_to_daemon(playback, config, loaded.broker_address(), speed or 1.0)
    else:
        estimate = replay(playback, plot, trace)
    for line in playback.skips.report():
        print(printable(line), file=sys.stderr)
    if as_json:
        print(estimate.model_dump_json(exclude_none=True))
    else:
        print_estimate(estimate, stream_config)
