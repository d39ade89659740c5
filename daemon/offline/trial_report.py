"""`simulate --trials`: runs the trials, and prints what they show."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import fmean, median

from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.terminal.quantities import format_alike
from nextshot.adapters.terminal.report import printable
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.models.catalogue import units_of
from nextshot.algorithms.simulation.trials import (
    Figures,
    Score,
    Strategy,
    lowest_honest_coverage,
    measurements_to_match,
    summarise,
)

_METHOD = (
    "Each trial draws a true system and measures it twice: at the settings that nextshot asks for, "
    "and by a sweep that covers their ranges evenly. Both get the same fit. The ratio is the "
    "sweep's error over the adaptive one, and coverage is how often the 95% interval was right."
)


def report_trials(
    config: StreamConfig, trials: Iterator[list[Score]], total: int, flawed: bool = False
) -> list[Score]:
    """Ctrl-C cuts the study short, and reports the trials that are complete."""
    scores: list[Score] = []
    quiet, errors = not sys.stderr.isatty(), Console(stderr=True)
    with contextlib.suppress(KeyboardInterrupt):
        for trial in track(trials, "Trials", total, console=errors, transient=True, disable=quiet):
            scores += trial
    if not scores:
        raise KeyboardInterrupt
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    for (model, name), by_count in summarise(scores).items():
        unit = units_of(config.models[model]).get(name, "")
        count = by_count[scores[0].count]["adaptive"].trials
        heading = f"{name} of the model {model}, over {count} trial{'s' * (count != 1)}"
        console.print(printable(heading, console.encoding), style="bold")
        console.print(_errors(by_count, unit, console.encoding))
        if config.settings:
            console.print(_gain(by_count))
        console.print(
            f"True 95% intervals would hold the truth in {lowest_honest_coverage(count):.0%} "
            "or more of so many trials.\n"
        )
        if config.stop:
            words = _at_stop(scores, model, name, unit)
            console.print(printable(words, console.encoding) + "\n")
        if flawed:
            console.print(_warnings(by_count))
            console.print("An adaptive run misleads if it is over 4 sd off with no warning.\n")
    if len(config.models) > 1:
        console.print("Trials in which the true model came first", style="bold")
        console.print(_choices(scores))
    if not config.settings:
        console.print("This stream has no settings, so there is no sweep to compare with.")
    else:
        console.print(_METHOD)
    if config.settings and config.cost:
        console.print("These designs aim at gain per cost, which a count of measurements hides.")
    return scores


@contextlib.contextmanager
def plotting(config: StreamConfig, path: Path | None) -> Iterator[Callable[[list[Score]], None]]:
    """Opens the file at once, so that a wrong path shows before the trials are run."""
    if path is None:
        yield lambda _: None
        return
    from nextshot.adapters.plots.gain import draw_gain
    from nextshot.adapters.plots.style import plot_format

    kind = plot_format(path, "--plot")
    with replacing(path) as file:
        yield lambda scores: draw_gain(config, scores).savefig(file, format=kind)


def _gain(by_count: dict[int, dict[Strategy, Figures]]) -> str:
    last, needed = max(by_count), measurements_to_match(by_count)
    if needed is None:
        return f"After {last:,} measurements the adaptive designs show no gain over the sweep."
    at_most = needed == min(by_count)
    return (
        f"The sweep's error after {last:,} measurements takes adaptive designs "
        f"{'at most' if at_most else 'about'} {needed:,.0f}: "
        f"a gain of {'at least ' * at_most}{last / needed:.1f} in measurements."
    )


def _at_stop(scores: Sequence[Score], model: str, name: str, unit: str) -> str:
    """How the adaptive runs stood when they were first told to stop."""
    last = max(each.count for each in scores)
    runs = [x for x in scores if (x.model, x.strategy, x.count) == (model, "adaptive", last)]
    stops = [run.at_stop for run in runs if run.at_stop and name in run.at_stop.errors]
    if not stops:
        return f"No trial came to its stop within {last:,} measurements."
    error = median(each.errors[name] for each in stops)
    return (
        f"{len(stops)} of {len(runs)} came to their stop, after a median of "
        f"{median(each.count for each in stops):,.0f} measurements. The median error was then "
        f"{format_alike([error], error, error, unit)}, the 95% interval was right in "
        f"{sum(each.covered[name] for each in stops)}, and "
        f"{sum(name in each.far_off for each in stops)} stopped over 4 sd off."
    )


def _errors(by_count: dict[int, dict[Strategy, Figures]], unit: str, encoding: str) -> Table:
    compared = "sweep" in next(iter(by_count.values()))
    errors = ["Median error\nadaptive", "\nsweep", "\nratio"] if compared else ["Median error"]
    coverages = ["Coverage\nadaptive", "\nsweep"] if compared else ["Coverage"]
    table = _table([*errors, *coverages])
    for count, by_strategy in by_count.items():
        sizes = [each.median_error for each in by_strategy.values()]
        cells = [printable(format_alike([size], size, size, unit), encoding) for size in sizes]
        if compared:
            cells.append(f"{sizes[1] / sizes[0]:,.1f}" if sizes[0] else "")
        cells += [f"{each.coverage:.0%}" for each in by_strategy.values()]
        table.add_row(f"{count:,}", *cells)
    return table


def _warnings(by_count: dict[int, dict[Strategy, Figures]]) -> Table:
    table = _table(["Warns", "Misleads"])
    for count, by_strategy in by_count.items():
        adaptive = by_strategy["adaptive"]
        table.add_row(f"{count:,}", f"{adaptive.warned:.0%}", f"{adaptive.misled:.0%}")
    return table


def _choices(scores: Sequence[Score]) -> Table:
    found: dict[int, dict[str, list[bool]]] = {}
    for score in scores:
        found.setdefault(score.count, {}).setdefault(score.strategy, []).append(score.found_model)
    table = _table(list(found[scores[0].count]))
    for count, by_strategy in found.items():
        table.add_row(f"{count:,}", *(f"{fmean(each):.0%}" for each in by_strategy.values()))
    return table


def _table(headings: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Measurements", *headings):
        table.add_column(heading, justify="right", overflow="fold")
    return table
