"""An estimate as lines and tables, for the terminal or a page."""

import io
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nextshot.adapters.terminal.quantities import format_alike, format_quantity
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate, ModelEstimate, Summary
from nextshot.algorithms.models.catalogue import units_of

_WORTH_SHOWING = 0.05  # a rival at least this probable has its parameters listed too
_STRONG, _MOST_PAIRS = 0.5, 8


class Line(NamedTuple):
    text: str
    style: str = ""


class Grid(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def blocks(
    estimate: Estimate, config: StreamConfig, truth: Mapping[str, float] | None = None
) -> Iterator[Line | Grid]:
    """The best model's parameters (beside `truth`, if given), its rivals and any warnings."""
    ranked = sorted(estimate.models, key=lambda name: -estimate.models[name].probability)
    best = estimate.best_model
    yield Line(headline(estimate), "bold")
    yield _parameters(estimate, config, best, truth)
    if correlations := _correlations(estimate.models[best]):
        yield Line(correlations)
    for name in ranked:
        if name != best and estimate.models[name].probability >= _WORTH_SHOWING:
            yield Line(f"Model {name} is still possible", "bold")
            yield _parameters(estimate, config, name, None)
    if len(ranked) > 1:
        yield _models(estimate, ranked)
    yield from map(Line, allowed_for(estimate))
    yield from (Line(f"Warning: {each.message}", "yellow") for each in estimate.health.warnings)


def print_estimate(
    estimate: Estimate,
    config: StreamConfig,
    truth: Mapping[str, float] | None = None,
    file: TextIO | None = None,
) -> None:
    print_blocks(blocks(estimate, config, truth), file)


def print_blocks(found: Iterable[Line | Grid], file: TextIO | None = None) -> None:
    plainly = {"force_terminal": False, "force_jupyter": False} if file else {}
    console = Console(file=file, highlight=False, markup=False, emoji=False, **plainly)  # type: ignore[arg-type]
    if not console.is_terminal:
        console.width = 200  # a log or a pipe has no edge to wrap at
    heads_a_table = True
    for block in found:
        if not heads_a_table:
            console.print()
        heads_a_table = isinstance(block, Line) and block.style == "bold"
        console.print(_text(*block) if isinstance(block, Line) else _table(block))


def as_text(estimate: Estimate, config: StreamConfig) -> str:
    print_estimate(estimate, config, file=(file := io.StringIO()))
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def headline(estimate: Estimate) -> str:
    health = estimate.health
    notes = [f"{health.outliers:,} set aside as junk"] if health.outliers else []
    notes += [_counted(health.restarts, "restart")] if health.restarts else []
    text = f"Model {estimate.best_model}, after {_counted(estimate.count, 'measurement')}"
    return f"{text} ({', '.join(notes)})" if notes else text


def allowed_for(estimate: Estimate) -> list[str]:
    """Why the figures are not those of the config as written, where no warning says so."""
    warned = [caution.message for caution in estimate.health.warnings]
    return [
        f"Allowed for{f' ({each.probability:.0%} likely)' * (each.probability < 0.995)}: "
        + each.message
        for each in estimate.health.allowances
        if not any(each.message.rstrip(".") in message for message in warned)
    ]


def as_written(summary: Summary, unit: str) -> str:
    """Empty unless it differs."""
    plain = summary.as_written
    return format_quantity(plain.mean, plain.sd, unit) if plain else ""


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quantities(
    estimate: Estimate, config: StreamConfig, model: str
) -> Iterator[tuple[str, Summary, str]]:
    """The label, posterior and unit of everything that one model estimates."""
    belief = estimate.models[model]
    units = units_of(config.models[model])
    for name, summary in (belief.parameters | belief.derived).items():
        yield name, summary, units.get(name, "")
    for name, summary in belief.drift.items():
        yield f"drift of {name}", summary, f"{units.get(name) or '1'}/√s"


def printable(text: str, encoding: str = "utf-8") -> str:
    """`text` with control characters, and any that the terminal lacks, spelt out."""
    text = "".join(
        each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text
    )
    for sign, spelling in (("±", "+/-"), ("µ", "u"), ("√", "sqrt ")):
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _parameters(
    estimate: Estimate, config: StreamConfig, model: str, truth: Mapping[str, float] | None
) -> Grid:
    found = list(quantities(estimate, config, model))
    differs = any(summary.as_written for _, summary, _ in found)
    more = ["As written"] * differs + ["Truth"] * bool(truth)
    grid = Grid(["Parameter", "Estimate", "95% interval", *more], [])
    for name, summary, unit in found:
        like = (summary.mean, summary.sd, unit)
        cells = [name, format_quantity(*like), format_alike([summary.low, summary.high], *like)]
        cells += [as_written(summary, unit)] * differs
        if truth and name in truth:
            cells.append(format_alike([truth[name]], *like))
        grid.rows.append(cells)
    return grid


def _correlations(model: ModelEstimate) -> str:
    pairs = [(x, a, b) for a, row in model.correlations.items() for b, x in row.items()]
    strong = sorted((x for x in pairs if abs(x[0]) >= _STRONG), key=lambda x: -abs(x[0]))
    listed = [f"{a} and {b} {x:+.{2 + (abs(x) > 0.99)}f}" for x, a, b in strong[:_MOST_PAIRS]]
    listed += [f"{len(strong) - _MOST_PAIRS} more"] * (len(strong) > _MOST_PAIRS)
    return f"Correlations beyond ±{_STRONG}: {', '.join(listed)}" * bool(listed)


def _models(estimate: Estimate, ranked: list[str]) -> Grid:
    grid = Grid(["Model", "Probability", "Bayes factor", "Log evidence"], [])
    for name in ranked:
        model = estimate.models[name]
        odds = _percentage(model.probability), _exponential(model.log_bayes_factor)
        grid.rows.append([name, *odds, f"{model.log_evidence:.1f}"])
    return grid


def _percentage(probability: float) -> str:
    """Never a flat 0% or 100%, which no finite data can give."""
    if probability < 0.001:
        return "< 0.1%"
    return "> 99.9%" if probability > 0.999 else f"{probability:.1%}"


def _exponential(log_value: float) -> str:
    if abs(log_value) < 700:
        return f"{math.exp(log_value):.2g}"
    return f"1e{log_value / math.log(10):.0f}" if math.isfinite(log_value) else "0"


def _table(grid: Grid) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in grid.headings:
        table.add_column(heading, overflow="fold")  # an ellipsis would hide digits
    for row in grid.rows:
        table.add_row(*map(_text, row))
    return table


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text, getattr(sys.stdout, "encoding", None) or "utf-8"), style)
