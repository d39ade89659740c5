"""Units as labs write them, known only well enough to notice two sizes of the same one."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_PREFIXES = {
    "f": ("femto", 1e-15),
    "p": ("pico", 1e-12),
    "n": ("nano", 1e-9),
    "u": ("micro", 1e-6),
    "m": ("milli", 1e-3),
    "c": ("centi", 1e-2),
    "": ("", 1.0),
    "k": ("kilo", 1e3),
    "M": ("mega", 1e6),
    "G": ("giga", 1e9),
    "T": ("tera", 1e12),
}


class Unit(NamedTuple):
    base: str  # the SI symbol for its kind of quantity
    size: float  # in that base


# Each unit has a symbol, in which case matters, and words, in which it does not.
_UNITS = (
    ("s", ("sec", "second"), Unit("s", 1.0)),
    ("min", ("min", "minute"), Unit("s", 60.0)),
    ("h", ("hr", "hour"), Unit("s", 3600.0)),
    ("d", ("day",), Unit("s", 86_400.0)),
    ("Hz", ("hz", "hertz"), Unit("Hz", 1.0)),
    ("V", ("volt",), Unit("V", 1.0)),
    ("A", ("amp", "ampere"), Unit("A", 1.0)),
    ("W", ("watt",), Unit("W", 1.0)),
    ("m", ("meter", "metre"), Unit("m", 1.0)),
    ("Å", ("angstrom", "ångström"), Unit("m", 1e-10)),
    ("um", ("micron",), Unit("m", 1e-6)),
    ("T", ("tesla",), Unit("T", 1.0)),
    ("G", ("gauss",), Unit("T", 1e-4)),
    ("K", ("kelvin",), Unit("K", 1.0)),
    ("Ω", ("ohm",), Unit("Ω", 1.0)),
    ("eV", ("electronvolt",), Unit("eV", 1.0)),
    ("F", ("farad",), Unit("F", 1.0)),
    ("Pa", ("pascal",), Unit("Pa", 1.0)),
    ("bar", ("bar",), Unit("Pa", 1e5)),
    ("rad", ("rad", "radian"), Unit("rad", 1.0)),
    ("°", ("deg", "degree"), Unit("rad", math.pi / 180)),
)
_CAPITALS = {"K": "k", "g": "G"}  # prefixes that are clear in the wrong case, as in KHz


def parse_unit(text: str) -> Unit | None:
    """None if it is not a known unit, with or without a prefix."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace(" ", "")
    text = _CAPITALS.get(text[:1], text[:1]) + text[1:] if len(text) > 2 else text
    if re.fullmatch("[fpnum]s(ecs?)?", text.lower()):  # nobody means megaseconds
        text = text.lower()
    for letter, (prefix, factor) in _PREFIXES.items():
        for symbol, words, unit in _UNITS:
            spelt = _is_among(text, [prefix + word for word in words])
            rest = text[len(letter) :]
            is_short = rest == symbol or _is_among(rest, words)
            if spelt or (text.startswith(letter) and is_short):
                return Unit(unit.base, factor * unit.size)
    return None


def are_other_multiples(first: str, second: str) -> bool:
    """Of one unit, such as µs and ns."""
    ours = parse_unit(first)
    theirs = parse_unit(second)
    if ours is None or theirs is None:
        return False
    if second == "mhz" == first.lower():  # in a file with no capitals, that m may be either
        return False
    return ours.base == theirs.base and not math.isclose(ours.size, theirs.size)


def seconds_in(text: str) -> float | None:
    """None if it is not a unit of time."""
    unit = parse_unit(text)
    return unit.size if unit and unit.base == "s" else None


def _is_among(text: str, words: Sequence[str]) -> bool:
    """In any case, and singular or plural."""
    return any(text.lower() in (word, f"{word}s") for word in words)
