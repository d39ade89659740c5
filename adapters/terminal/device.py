"""All streams at a glance, for the terminal."""

from collections.abc import Iterator, Mapping

from nextshot.adapters.terminal.quantities import spell
from nextshot.adapters.terminal.report import Grid, Line
from nextshot.algorithms.standing import Standing, needs

_SPANS = ((120, 1, "s"), (7200, 60, "min"), (172_800, 3600, "h"))


def headlines(standing: Standing) -> list[str]:
    """Its targets, or else its first quantity. A prior is no result."""
    found = standing.quantities if standing.count and not standing.awaited else {}
    names = [name for name in standing.targets if name in found] or list(found)[:1]
    return [f"{x} = {spell(found[x].mean, found[x].sd, found[x].unit)}" for x in names]


def status_blocks(standings: Mapping[str, Standing], now: float) -> Iterator[Line | Grid]:
    """A row for each stream, with trouble first, and then the trouble in words."""
    needed, ranked = needs(standings, now), sorted(standings.items(), key=lambda x: -x[1].trouble())
    grid = Grid(["Stream", "State", "Value", "Measurements", "Age", "Need", "Warnings"], [])
    for name, each in ranked:
        codes = [warning.code for warning in each.warnings] + ["rejected"] * bool(each.rejected)
        waits = f", for {', '.join(each.awaited)}" if each.awaited else ""
        grid.rows.append(
            [
                name,
                each.shown_state(now) + waits,
                "\n".join(headlines(each)),
                f"{each.count:,}",
                _duration(each.age(now)),
                f"{needed[name]:,.{int(needed[name] < 10)}f}" if name in needed else "",
                ", ".join(codes),
            ]
        )
    yield grid
    for name, each in ranked:
        yield from (Line(f"{name}: {problem}", "red") for problem in each.problems)
        yield from (Line(f"{name}: {warning.message}", "yellow") for warning in each.warnings)
        if each.waiting:
            yield Line(f"{name}: The goal is met as written, but {each.waiting}.")
        if each.rejected:
            yield Line(f"{name}: {each.rejected.sentence()}", "yellow")


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    size, unit = next((x[1:] for x in _SPANS if seconds < x[0]), (86_400, "days"))
    return f"{seconds / size:.0f} {unit}"
