"""What a built-in model is made of: a formula with names for its parts, and a starter to edit.

A starter is kept as the TOML that a user will read. A binomial one must hold its formula within
0..1 over the whole prior.
"""

from dataclasses import dataclass, field
from typing import NamedTuple


class Part(NamedTuple):
    meaning: str
    text: str  # a derived quantity's formula; for anything else, its starter's TOML
    # A derived quantity's, from those of parameters: "as a w" (their product), "per T" (as in
    # 1/s) or "inverse f" (as in s for Hz).
    unit: str = ""


@dataclass(frozen=True)
class Builtin:
    summary: str
    formula: str
    settings: dict[str, Part]
    parameters: dict[str, Part]
    stream: dict[str, Part]  # the starter's noise, and its other keys
    target: list[str]
    derived: dict[str, Part] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    define: dict[str, str] = field(default_factory=dict)


def counts(shots: int) -> dict[str, Part]:
    return {
        "noise": Part("a value is a count of successes", '"binomial"'),
        "shots": Part("repetitions in one measurement", str(shots)),
    }


def readings(sigma: float) -> dict[str, Part]:
    return {
        "noise": Part("a value is a reading with normal scatter", '"gaussian"'),
        "sigma": Part("its standard deviation; or name a parameter, to learn it", str(sigma)),
    }
