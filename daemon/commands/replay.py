"""`nextshot replay`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nextshot.algorithms.errors import InputError
from nextshot.daemon.command_options import (
    Cluster,
    ConfigPath,
    CornerPath,
    PosteriorPath,
    SavePath,
    StreamName,
)


def main(
    config: ConfigPath,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Data files or exports; - is standard input."),
    ],
    stream: StreamName = None,
    part: Annotated[
        str | None,
        typer.Option(
            "--run",
            "--sheet",
            "--group",
            metavar="NAME",
            help="Which run, scan, sheet, group of arrays or titled table of the file.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit, as .png, .pdf or .svg.")] = None,
    trace: Annotated[
        Path | None, typer.Option(help="Write the estimate after each measurement, as CSV.")
    ] = None,
    history: Annotated[
        Path | None, typer.Option(help="Write each drifting parameter's smoothed path, as CSV.")
    ] = None,
    corner: CornerPath = None,
    posterior: PosteriorPath = None,
    save: SavePath = None,
    publish: Annotated[
        bool, typer.Option("--publish", help="Send it to the running daemon, through its broker.")
    ] = False,
    speed: Annotated[
        float | None, typer.Option(help="With --publish: times the recorded pace, up to inf.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write a row of results for each file, as CSV.")
    ] = None,
    cluster: Cluster = None,
    per: Annotated[
        str | None,
        typer.Option(metavar="SETTING", help="Fit the files together, one for each of its values."),
    ] = None,
) -> None:
    """Run recordings through the estimator, with no broker: each by itself, unless --per."""
    from nextshot.adapters.files.outputs import refuse_overwriting
    from nextshot.adapters.recordings.trace import TraceWriter
    from nextshot.adapters.terminal.report import print_estimate, printable
    from nextshot.daemon.config import load_config
    from nextshot.daemon.offline.interruption import Interruption
    from nextshot.daemon.offline.outputs import Outputs
    from nextshot.daemon.offline.playback import Playback
    from nextshot.daemon.offline.replay import replay
    from nextshot.daemon.offline.sweep_files import SweepFiles

    asked = {"plot": plot, "trace": trace, "history": history, "corner": corner}
    paths = {name: x for name, x in (asked | {"posterior": posterior, "save": save}).items() if x}
    if speed is not None and not (publish and speed > 0):
        raise InputError("--speed: give a number above 0, together with --publish")
    if publish and paths:
        raise InputError(f"--{next(iter(paths))} needs a replay of its own, without --publish")
    if per and (publish or table or cluster):
        raise InputError("--per makes one fit here, so it takes no --publish, --table or --cluster")
    file = files[0]
    is_survey = not per and (len(files) > 1 or table or cluster)
    if is_survey and (paths or publish or Path("-") in files):
        what = f"--{next(iter(paths), 'publish')}" if paths or publish else "standard input"
        raise InputError(f"{what} is for one file or --per, with neither --table nor --cluster")
    refuse_overwriting([config, *files], [table] if table else list(paths.values()))
    loaded, interruption = load_config(config), Interruption()
    name, stream_config = loaded.pick(stream)
    prior = loaded.estimator(name)
    for notice in prior.advice():
        print(printable(f"note: streams.{name}.{notice}"), file=sys.stderr)
    playback = Playback(file, name, prior, part)
    if is_survey:
        from nextshot.daemon.offline.batch import Batch
        from nextshot.daemon.offline.survey import survey

        batch = Batch(loaded.workers.processes, cluster, stream_config.modules)
        survey(batch, (name, stream_config), files, part, table, as_json)
        return
    source = SweepFiles(files, per, name, loaded.estimator(name), part) if per else playback
    if publish:
        from nextshot.daemon.clients.publishing import play_to_daemon

        estimate = play_to_daemon(playback, config, loaded.broker_address(), speed or 1.0)
    else:
        with (outputs := Outputs(stream_config, paths)).opened():
            writer = TraceWriter(outputs.files["trace"]) if trace else None
            watchers = [each for each in (writer, outputs.history) if each]
            estimator = replay(source, watchers, interruption)
            estimate = estimator.estimate()
            if writer:
                writer.finish(estimate)
            outputs.write(estimator)
    for line in source.report():
        print(printable(line), file=sys.stderr)
    if as_json:
        print(estimate.model_dump_json(exclude_none=True))
    else:
        print_estimate(estimate, stream_config)
    if interruption.happened:
        raise SystemExit(
            f"nextshot: interrupted; this covers only the first {estimate.count:,} measurements"
        )
