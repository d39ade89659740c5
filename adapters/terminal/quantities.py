"""A value and its uncertainty as a physicist writes them: 1.23410 ± 0.00095 MHz."""

import math
from dataclasses import dataclass
from decimal import Decimal

_PREFIXES = dict(zip(range(-18, 16, 3), [*"afpnµm", "", *"kMGTP"], strict=True))
# A unit is only a label, so a prefix goes on none but these. "kMHz", "km^2" and "kdB" are wrong.
_SI_UNITS = frozenset(
    [
        "s",
        "Hz",
        "m",
        "V",
        "A",
        "W",
        "T",
        "K",
        "F",
        "H",
        "C",
        "J",
        "N",
        "S",
        "Pa",
        "Ω",
        "Ohm",
        "ohm",
        "eV",
        "rad",
        "Wb",
    ]
)
_PLAIN_POWERS = range(-3, 6)  # 0.001 to 999999 read well with no prefix or exponent


@dataclass(frozen=True)
class Scale:
    """How numbers of one size are shown: divided by 10**`power`, and followed by `suffix`."""

    power: int
    unit: str
    prefixed: bool

    @classmethod
    def choose(cls, size: float, unit: str) -> "Scale":
        magnitude = Decimal(size).adjusted() if math.isfinite(size) and size else 0
        power = magnitude // 3 * 3
        if _takes_prefix(unit) and power in _PREFIXES and (unit != "rad" or power < -3):
            return cls(power, _PREFIXES[power] + unit, prefixed=True)
        return cls(0 if magnitude in _PLAIN_POWERS else magnitude, unit, prefixed=False)

    def join(self, separator: str, values: list[float], sd: float) -> str:
        text = separator.join(self._digits(value, sd) for value in values)
        if self.power and not self.prefixed:
            text = f"({text})e{self.power}" if len(values) > 1 else f"{text}e{self.power}"
        return f"{text} {self.unit}".rstrip()

    def _digits(self, value: float, sd: float) -> str:
        """`value` down to the second significant digit of `sd`, or six digits without one."""
        if not math.isfinite(value):
            return str(value)
        if not 0 < sd < math.inf:
            return f"{Decimal(f'{value:.6g}').scaleb(-self.power).normalize():f}"
        last = Decimal(f"{sd:.1e}").adjusted() - 1
        rounded = Decimal(round(Decimal(repr(float(value))).scaleb(-last)))
        return f"{rounded.scaleb(last - self.power):f}"


def format_quantity(mean: float, sd: float, unit: str = "") -> str:
    """`mean ± sd unit`, with two significant digits of `sd`."""
    return _scale(mean, sd, unit).join(" ± ", [mean, sd], sd)


def spell(mean: float, sd: float, unit: str = "") -> str:
    """A tiny sd gets its own prefix, as nobody can count its zeros from across a room."""
    if 0 < sd < 1e-6 * abs(mean):
        return f"{format_alike([mean], mean, sd, unit)} ± {format_alike([sd], sd, sd, unit)}"
    return format_quantity(mean, sd, unit)


def format_alike(values: list[float], mean: float, sd: float, unit: str = "") -> str:
    """One value, or a range of two, with the prefix and digits of `format_quantity`."""
    return _scale(mean, sd, unit).join(" to ", values, sd)


def _scale(mean: float, sd: float, unit: str) -> Scale:
    # The product lifts 999.9999 and the 1e-6 that is stored a hair below itself to the next prefix.
    return Scale.choose(max(abs(mean), sd if math.isfinite(sd) else 0.0) * (1 + 1e-12), unit)


def _takes_prefix(unit: str) -> bool:
    return unit.partition("/")[0] in _SI_UNITS
