import numpy as np
import pytest

from nextshot.adapters.instrument import MeasurementError
from nextshot.adapters.instrument.values import make_measurement


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (np.float32(0.5), 0.5),
        (np.uint8(3), 3),
        (np.array(2.0), 2),
        (np.True_, 1),
        (np.array([True, False]), [1, 0]),
        ((np.int64(1), 2.5), [1, 2.5]),
        (range(2), [0, 1]),
        ({"I": np.ones(2), "Q": [np.float16(1), 0]}, {"I": [1, 1], "Q": [1, 0]}),
    ],
)
def test_what_a_script_holds_becomes_plain_numbers(given, plain):
    assert make_measurement(value=given, shots=np.int32(5), sigma=None).value == plain


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.nan, "value"),
        (None, "value"),
        ("1.5", "value"),
        ({1.0, 2.0}, "value"),
        (np.ones((2, 2)), "value"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), r"value\.1"),
        ({"I": 1j}, "only a whole value"),
    ],
)
def test_what_is_not_a_reading_is_refused_by_name(given, message):
    with pytest.raises(MeasurementError, match=message):
        make_measurement(value=given)
