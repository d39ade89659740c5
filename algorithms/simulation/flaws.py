"""Ways in which a simulated experiment differs from its config."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote, suggest

_MOTIONS = ("drift", "flicker", "jumps")
_KINDS = (*_MOTIONS, "scatter", "correlation", "dark", "formula")
_DWELL = 100  # measurements between jumps, on average
_MEMORIES = np.geomspace(2, 2e4, 9)  # measurements, of the parts of a 1/f spectrum


@dataclass
class Flaws:
    """Sizes are in each parameter's own units."""

    drift: dict[str, float] = field(default_factory=dict)  # the rate of a random walk
    flicker: dict[str, float] = field(default_factory=dict)  # the rms of a 1/f drift
    jumps: dict[str, float] = field(default_factory=dict)  # there and back, at random
    scatter: float = 1.0  # times the stated noise
    correlation: float = 0.0  # of the noise, from one measurement to the next
    dark: range = range(0)  # the measurements with no signal
    formula: str | None = None  # the true one

    @classmethod
    def parse(cls, texts: Iterable[str]) -> "Flaws":
        """From such as `drift.f=400`, `scatter=2` and `dark=50:100`. Raises InputError."""
        flaws = cls()
        for text in texts:
            key, _, value = (each.strip() for each in text.partition("="))
            kind, _, name = key.partition(".")
            if kind not in _KINDS:
                raise InputError(f"there is no flaw {quote(kind)}; {suggest(kind, _KINDS)}")
            if not value or bool(name) != (kind in _MOTIONS):
                raise InputError(
                    f"write {kind}{'.NAME' * (kind in _MOTIONS)}=VALUE, not {quote(text)}"
                )
            if kind in _MOTIONS:
                getattr(flaws, kind)[name] = _number(key, value, 0.0, math.inf)
            elif kind == "scatter":
                flaws.scatter = _number(key, value, 1.0, math.inf)
            elif kind == "correlation":
                flaws.correlation = _number(key, value, 0.0, 1.0)
            elif kind == "dark":
                flaws.dark = _span(value)
            else:
                flaws.formula = value
        return flaws

    @property
    def moving(self) -> list[str]:
        return list(self.drift | self.flicker | self.jumps)


class Wander:
    """What the flaws add to one parameter."""

    def __init__(self, flaws: Flaws, name: str, rng: np.random.Generator) -> None:
        self._rate, self._rms, self._jump = (getattr(flaws, x).get(name, 0.0) for x in _MOTIONS)
        self._rng, self._parts = rng, rng.normal(size=len(_MEMORIES))

    def step(self, seconds: float) -> float:
        rng, keep, before = self._rng, np.exp(-1 / _MEMORIES), self._parts
        self._parts = keep * before + np.sqrt(1 - keep**2) * rng.normal(size=len(keep))
        change = self._rms * float((self._parts - before).sum()) / math.sqrt(len(keep))
        if rng.random() < 1 / _DWELL:
            change, self._jump = change + self._jump, -self._jump
        return float(change + self._rate * math.sqrt(seconds) * rng.normal())


def _number(key: str, text: str, least: float, below: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not least <= number < below:
        limit = f" and below {below:g}" * (below < math.inf)
        raise InputError(f"{key} should be a number from {least:g}{limit}, not {quote(text)}")
    return number


def _span(text: str) -> range:
    first, _, end = (each.strip() for each in text.partition(":"))
    if not (first.isdecimal() and end.isdecimal() and int(first) < int(end)):
        raise InputError(f"dark should be FROM:UNTIL, in measurements, not {quote(text)}")
    return range(int(first), int(end))
