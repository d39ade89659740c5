from itertools import product

import pytest

from nextshot.adapters.recordings.units import are_other_multiples

# Each is a list of sizes of one unit, and each size is a list of its spellings.
KINDS = [
    [
        "s sec Seconds",
        "ms msec milliseconds",
        "us µs μs uS usec µsec USEC microsecond",
        "min",
        "hours",
    ],
    ["Hz hertz HZ", "kHz KHz kilohertz", "MHz MHZ megahertz", "mHz", "GHz ghz"],
    ["V Volts", "mV millivolt"],
    ["T tesla", "mT", "G Gauss"],
    ["nm nanometres", "um micron", "Å angstrom"],
    ["Ω \u2126 Ohm", "kΩ kOhm"],
    ["rad radians", "deg ° degrees"],
    ["K Kelvin", "mK"],
]


@pytest.mark.parametrize("sizes", KINDS)
def test_spellings_agree_and_sizes_do_not(sizes):
    for ours, theirs in product(sizes, repeat=2):
        for pair in product(ours.split(), theirs.split()):
            assert are_other_multiples(*pair) == (ours != theirs), pair


@pytest.mark.parametrize("pair", [("s", ""), ("s", "mV"), ("nm", "a.u."), ("MHz", "mhz")])
def test_what_is_unknown_or_unclear_passes(pair):
    assert not are_other_multiples(*pair)
