"""A simulated instrument in a closed loop with a daemon, for `simulate` and `demo`."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from nextshot.adapters.instrument import Instrument, NoAnswerError
from nextshot.adapters.terminal.quantities import format_alike, format_quantity
from nextshot.adapters.terminal.report import print_estimate, printable, quantities
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate
from nextshot.algorithms.models.model import compile_models
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.trials import true_values

_LATEST_GLANCE_SECONDS = 10.0


def play(
    instrument: Instrument,
    config: StreamConfig,
    system: SimulatedSystem,
    measurements: int | None,
    pause: float = 0.0,
) -> None:
    """Measure until the count, the stopping rule or Ctrl-C, and print truth beside estimate."""
    (model,) = (each for each in compile_models(config) if each.name == system.model_name)
    done, glance_at, glance_after = 0, time.monotonic() + 1, 1.0
    with contextlib.suppress(KeyboardInterrupt), _progress(measurements) as advance:
        for design in instrument:
            found = system.measure(design.settings)
            instrument.tell(
                found.settings, found.value, shots=found.shots, sigma=found.sigma, time=found.time
            )
            done += 1
            advance()
            if done == measurements:
                break
            if time.monotonic() > glance_at:
                truth = true_values(model, system.truth)
                _say(_glance(instrument.estimate(), config, model.name, truth))
                glance_after = min(2 * glance_after, _LATEST_GLANCE_SECONDS)
                glance_at = time.monotonic() + glance_after
            time.sleep(pause)
        else:
            _say(f"Done: {instrument.ask(wait_if_paused=False).stop}")
    estimate = instrument.estimate().model_copy(deep=True)
    health = estimate.health  # That it is simulated goes without saying, beside the truth.
    health.warnings = [each for each in health.warnings if each.code != "simulated"]
    print()
    if estimate.best_model == model.name:
        print_estimate(estimate, config, true_values(model, system.truth))
    else:
        print_estimate(estimate, config)  # its parameters are not those of the truth
    if len(config.models) > 1:
        _say(f"\nThe true model is {model.name}.")


def next_step(instrument: Instrument) -> str:
    """How to get from the simulation to the real instrument."""
    design = Instrument.ask(instrument, wait_if_paused=False)  # as a real one would have it
    if design.simulated and design.simulated.mixed:
        return f"To take these readings out again: nextshot retract CONFIG --run {instrument.run}"
    if design.paused:
        return "This result is simulated. Before the real instrument starts, use `nextshot reset`."
    return "This result is simulated. The first real measurement starts the stream afresh."


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C, and a silent daemon gives one message and the exit code 1."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except NoAnswerError as error:
        raise SystemExit(f"nextshot: {printable(str(error))}") from None


def _glance(estimate: Estimate, config: StreamConfig, model: str, truth: dict[str, float]) -> str:
    line = f"{estimate.count:>6,} measurements, {estimate.health.state}"
    for name, summary, unit in quantities(estimate, config, model):
        if name in (config.target or truth) and math.isfinite(truth[name]):
            like = (summary.mean, summary.sd, unit)
            true = format_alike([truth[name]], *like)
            return f"{line}: {name} = {format_quantity(*like)} (truth {true})"
    return line


def _say(text: str) -> None:
    print(printable(text, sys.stdout.encoding or "utf-8"), flush=True)


@contextlib.contextmanager
def _progress(total: int | None) -> Iterator[Callable[[], None]]:
    columns = (TextColumn("Measuring"), BarColumn(), TextColumn("{task.completed:,}"))
    console = Console(highlight=False, markup=False, emoji=False)
    with Progress(
        *columns, console=console, transient=True, disable=not sys.stdout.isatty()
    ) as progress:
        task = progress.add_task("", total=total)
        yield lambda: progress.advance(task)
