import pytest

from nextshot.adapters.recordings.columns import Columns
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError
from support.streams import table


def columns(unit, header):
    settings = {"t": {"min": 0, "max": 1, "unit": unit}}
    stream = table("a*t", {"a": {"normal": [0, 1]}}, settings=settings, columns={"t": header})
    return Columns.of(StreamConfig(**stream), ["value"])


@pytest.mark.parametrize(
    ("unit", "header"), [("ns", "t (us)"), ("Hz", "Drive [MHz]"), ("m", "x(mm)")]
)
def test_a_column_in_another_multiple_of_the_settings_unit_is_refused(unit, header):
    with pytest.raises(ConfigError, match="not converted"):
        columns(unit, header)


@pytest.mark.parametrize(
    ("unit", "header"), [("us", "t (µs)"), ("s", "t (set)"), ("", "t (ms)"), ("s", 2)]
)
def test_any_other_label_is_let_through(unit, header):
    assert columns(unit, header).required["t"] == header
