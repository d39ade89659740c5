import math

import pytest

from nextshot.adapters.terminal.quantities import format_alike, format_quantity


@pytest.mark.parametrize(
    ("mean", "sd", "unit", "text"),
    [
        (1234100, 950, "Hz", "1.23410 ± 0.00095 MHz"),
        (1e-6, 9.96e-8, "s", "1.00 ± 0.10 µs"),
        (5e9, 1, "Hz", "5.0000000000 ± 0.0000000010 GHz"),
        (2e-5, 3e-3, "V", "0.0 ± 3.0 mV"),
        (0.4, 0.02, "", "0.400 ± 0.020"),
        (-1e-9, 0.3, "rad", "0.00 ± 0.30 rad"),
        (1.2e-11, 3e-13, "", "(1.200 ± 0.030)e-11"),
        (12345, 678, "counts", "12340 ± 680 counts"),
        (8727, 343, "ns", "8730 ± 340 ns"),
        (2500, 12, "m^2", "2500 ± 12 m^2"),
        (2500, 12, "Hz/s", "2.500 ± 0.012 kHz/s"),
        (3, 0, "V", "3 ± 0 V"),
        (1, math.nan, "", "1 ± nan"),
    ],
)
def test_the_uncertainty_sets_the_digits_and_only_si_units_take_a_prefix(mean, sd, unit, text):
    assert format_quantity(mean, sd, unit) == text


def test_an_interval_is_written_like_its_estimate():
    assert format_alike([998e3, 1006e3], 1002e3, 2e3, "Hz") == "0.9980 to 1.0060 MHz"
