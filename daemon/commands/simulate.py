"""`nextshot simulate`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from nextshot.algorithms.errors import InputError
from nextshot.daemon.command_options import Cluster, ConfigPath, StreamName, Timeout

_MEASUREMENTS = 200


def main(
    config: ConfigPath,
    stream: StreamName = None,
    measurements: Annotated[
        int | None, typer.Option(min=1, help=f"How many to make; {_MEASUREMENTS} if not given.")
    ] = None,
    forever: Annotated[bool, typer.Option("--forever", help="Go on until Ctrl-C.")] = False,
    trials: Annotated[
        int | None,
        typer.Option(min=1, help="With no daemon, compare adaptive designs with a plain sweep."),
    ] = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A true value; others are drawn from the prior."),
    ] = None,
    flaw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=VALUE",
            help="How the experiment differs from the config: drift.NAME=RATE, flicker.NAME=RMS, "
            "jumps.NAME=SIZE, scatter=TIMES, correlation=R, dark=FROM:UNTIL or formula=TEXT.",
        ),
    ] = None,
    model: Annotated[str | None, typer.Option(help="The true model, if there are several.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the truth and the noise.")] = 0,
    pause: Annotated[float, typer.Option(help="Seconds to rest after each measurement.")] = 0.0,
    append: Annotated[
        bool, typer.Option("--append", help="Add to a stream that already holds measurements.")
    ] = False,
    timeout: Timeout = 60.0,
    cluster: Cluster = None,
    plot: Annotated[
        Path | None, typer.Option(help="With --trials: draw the gain, as .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Play the instrument against a running daemon, or see what adaptive designs would gain."""
    if forever and (measurements or trials):
        raise InputError("--forever goes with neither --measurements nor --trials")
    if (cluster or plot) and not trials:
        raise InputError(f"--{'cluster' if cluster else 'plot'} goes with --trials")
    if not 0 <= pause <= 86_400:
        raise InputError(f"--pause: give between 0 and 86400 seconds, not {pause:g}")
    given = dict(map(_assignment, truth or ()))
    count = measurements or _MEASUREMENTS

    from nextshot.algorithms import chain
    from nextshot.algorithms.simulation import SimulatedSystem
    from nextshot.algorithms.simulation.flaws import Flaws
    from nextshot.algorithms.simulation.trials import run_trials
    from nextshot.daemon.clients.simulated_instrument import SimulatedInstrument
    from nextshot.daemon.clients.simulated_loop import as_command, next_step, play
    from nextshot.daemon.config import load_config
    from nextshot.daemon.offline.batch import Batch
    from nextshot.daemon.offline.trial_report import plotting, report_trials

    try:
        flaws = Flaws.parse(flaw) if flaw else None
    except InputError as error:
        raise InputError(f"--flaw: {error}") from None
    loaded = load_config(config)
    name, table = loaded.pick(stream)
    loaded.estimator(name)  # names a mistake by its full key, and finds a model's module
    if trials:
        batch = Batch(loaded.workers.processes, cluster, table.modules)
        scores = run_trials(table, trials, count, seed, model, given, flaws, batch.map)
        with plotting(table, plot) as draw:
            draw(report_trials(table, scores, trials, flawed=bool(flaws)))
        return
    system = SimulatedSystem(table, seed, model, given, flaws)
    broker = loaded.broker_address()
    with as_command(), SimulatedInstrument(name, broker, timeout=timeout) as instrument:
        first = instrument.ask(wait_if_paused=False)
        held = first.count
        if held and not append:
            raise InputError(
                f"the stream {name!r} already holds {held:,} measurements, which simulated ones "
                "would spoil; start afresh with `nextshot reset`, or else add --append"
            )
        instrument.pretend(mixing=first.simulated.mixed if first.simulated else held > 0)
        if taken := [x for of, x, _ in chain.takers(table) if of == system.model_name]:
            instrument.ask()  # which waits for the priors, so that the truth can agree with them
            known = instrument.estimate().models[system.model_name].parameters
            system.truth |= {x: known[x].mean for x in taken if x not in given}
        play(instrument, table, system, None if forever else count, pause)
        print(f"\n{next_step(instrument)}")


def _assignment(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"--truth: write NAME=VALUE, such as f=1.2e6, not {text!r}")
    return name.strip(), value
