"""`nextshot replay`"""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer


def main(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    file: Annotated[Path, typer.Argument(help="A table or JSON Lines; - is standard input.")],
    stream: Annotated[str | None, typer.Option(help="Which stream, if there are several.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit, as .png, .pdf or .svg.")] = None,
    trace: Annotated[
        Path | None, typer.Option(help="Write the estimate after each measurement, as CSV.")
    ] = None,
) -> None:
    """Run a recording through the estimator, with no broker."""
    from threadpoolctl import threadpool_limits

    from nextshot.adapters.outputs import refuse_overwriting, replacing
    from nextshot.adapters.recordings.trace import TraceWriter
    from nextshot.adapters.report import print_estimate, printable
    from nextshot.daemon.config import load_config
    from nextshot.daemon.playback import Playback, progress_bar
    from nextshot.daemon.replay import Watcher, replay

    refuse_overwriting([config, file], [path for path in (plot, trace) if path])
    loaded = load_config(config)
    name, stream_config = loaded.pick(stream)
    playback = Playback(file, name, loaded.estimator(name))
    watchers: list[Watcher] = []
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # as in the daemon, so that sums round alike
        if trace:
            watchers.append(TraceWriter(stack.enter_context(replacing(trace))))
        if plot:
            from nextshot.adapters.plots.figure import plot_format, save_figure
            from nextshot.adapters.plots.history import History

            kind, history = plot_format(plot), History(stream_config)
            picture = stack.enter_context(replacing(plot))
            watchers.append(history)
        with progress_bar(file) as on_progress:
            estimator = replay(stream_config, playback.records(on_progress), watchers)
        if plot:
            save_figure(history, estimator, picture, kind)
    for line in playback.skips.report():
        print(printable(line), file=sys.stderr)
    if as_json:
        print(estimator.estimate().model_dump_json(exclude_none=True))
    else:
        print_estimate(estimator.estimate(), stream_config)
