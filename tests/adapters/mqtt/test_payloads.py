import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nextshot.adapters.mqtt.payloads import (
    MAX_PAYLOAD_BYTES,
    identify,
    parse_command,
    parse_measurement,
)
from nextshot.algorithms.errors import InputError, MeasurementError
from nextshot.algorithms.messages import MAX_TRACE_LENGTH, Measurement

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=6,
)
KEYS = ["run", "seq", "settings", "shots", "sigma", "time", "note", "command"]
NEARLY_RIGHT = st.builds(
    lambda value, rest: json.dumps({"value": value, **rest}).encode(),
    st.floats() | ANY_JSON,
    st.dictionaries(st.sampled_from(KEYS), ANY_JSON, max_size=2),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(NEARLY_RIGHT | st.binary(max_size=30))
def test_a_payload_is_refused_cleanly_or_survives_being_stored(payload):
    json.dumps(identify(payload), allow_nan=False)
    with pytest.raises(InputError):
        parse_command(payload + b"?")
    try:
        measurement = parse_measurement(payload)
    except MeasurementError:
        return
    stored = Measurement.model_validate_json(measurement.model_dump_json(exclude_none=True))
    for field in Measurement.model_fields:
        assert getattr(stored, field) == getattr(measurement, field)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe{", "not JSON"),
        (b"[" * 100_000, "recursion limit"),
        (b" " * (MAX_PAYLOAD_BYTES + 1), "limit is 16,777,216"),
        (b"3", "JSON object"),
        (b'{"value": NaN}', "^value"),
        (b'{"value": 1, "seq": -1}', "^seq"),
        (json.dumps({"value": [0] * (MAX_TRACE_LENGTH + 1)}).encode(), "^value.*100000"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_refusal_names_its_cause(payload, cause):
    with pytest.raises(MeasurementError, match=cause):
        parse_measurement(payload)


def test_whatever_depth_is_accepted_can_be_stored_and_read_back():
    accepted = 0
    for depth in range(90, 300):
        try:
            found = parse_measurement(b'{"value":1,"note":%s%s}' % (b"[" * depth, b"]" * depth))
        except MeasurementError:
            continue
        accepted = depth
        assert Measurement.model_validate_json(found.model_dump_json()) == found
    assert accepted == 200


def test_a_byte_order_mark_and_a_closing_zero_are_allowed():
    assert parse_measurement(b'\xef\xbb\xbf{"value": 2}\r\n\0').value == 2


def test_a_refused_payload_is_identified_as_far_as_it_can_be():
    assert identify(b'{"run": "a", "seq": 4, "value": "x"}') == {"run": "a", "seq": 4}
    assert identify(b'{"run": [], "seq": NaN}') == identify(b"{") == {}


def test_a_command_is_a_bare_word_or_an_object():
    assert parse_command(b"reset\n").command == "reset"
    assert parse_command(b'{"command": "pause", "seq": 3}').seq == 3
    with pytest.raises(InputError, match="'reset', 'pause', 'resume', 'retract' or 'restore'"):
        parse_command(b"halt")


@pytest.mark.parametrize(("item", "count"), [(b"[]", 200_000), (b"{}", 200_000), (b"0", 3_000_000)])
def test_a_payload_of_too_many_items_is_refused_unread(item, count):
    with pytest.raises(MeasurementError, match=r"has over [\d,]+ \w+, which is the limit"):
        parse_measurement(b'{"value": [' + b",".join([item] * count))
