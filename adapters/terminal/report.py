"""An estimate as a table for the terminal."""

import math
import sys
from collections.abc import Iterator, Mapping

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nextshot.adapters.terminal.quantities import format_alike, format_quantity
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate, Summary

_WORTH_SHOWING = 0.05  # a rival at least this probable has its parameters listed too


def print_estimate(
    estimate: Estimate, config: StreamConfig, truth: Mapping[str, float] | None = None
) -> None:
    """The best model's parameters (beside `truth`, if given), its rivals and any warnings."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # a log or a pipe has no edge to wrap at
    ranked = sorted(estimate.models, key=lambda name: -estimate.models[name].probability)
    best = estimate.best_model
    console.print(_text(headline(estimate), "bold"))
    console.print(_parameters(estimate, config, best, truth))
    for name in ranked:
        if name != best and estimate.models[name].probability >= _WORTH_SHOWING:
            console.print(_text(f"\nModel {name} is still possible", "bold"))
            console.print(_parameters(estimate, config, name, None))
    if len(ranked) > 1:
        console.print()
        console.print(_models(estimate, ranked))
    for note in allowed_for(estimate):
        console.print(_text(f"\n{note}"))
    for caution in estimate.health.warnings:
        console.print(_text(f"\nWarning: {caution.message}", "yellow"))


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
    units = {name: each.unit for name, each in config.models[model].parameters.items()}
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
) -> Table:
    found = list(quantities(estimate, config, model))
    differs = any(summary.as_written for _, summary, _ in found)
    more = ["As written"] * differs + ["Truth"] * bool(truth)
    table = _table("Parameter", "Estimate", "95% interval", *more)
    for name, summary, unit in found:
        like = (summary.mean, summary.sd, unit)
        cells = [name, format_quantity(*like), format_alike([summary.low, summary.high], *like)]
        cells += [as_written(summary, unit)] * differs
        if truth and name in truth:
            cells.append(format_alike([truth[name]], *like))
        table.add_row(*map(_text, cells))
    return table


def _models(estimate: Estimate, ranked: list[str]) -> Table:
    table = _table("Model", "Probability", "Bayes factor", "Log evidence")
    for name in ranked:
        model = estimate.models[name]
        cells = [
            name,
            _percentage(model.probability),
            _exponential(model.log_bayes_factor),
            f"{model.log_evidence:.1f}",
        ]
        table.add_row(*map(_text, cells))
    return table


def _percentage(probability: float) -> str:
    """Never a flat 0% or 100%, which no finite data can give."""
    if probability < 0.001:
        return "< 0.1%"
    return "> 99.9%" if probability > 0.999 else f"{probability:.1%}"


def _exponential(log_value: float) -> str:
    if abs(log_value) < 700:
        return f"{math.exp(log_value):.2g}"
    return f"1e{log_value / math.log(10):.0f}" if math.isfinite(log_value) else "0"


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")  # an ellipsis would hide digits
    return table


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text, getattr(sys.stdout, "encoding", None) or "utf-8"), style)
