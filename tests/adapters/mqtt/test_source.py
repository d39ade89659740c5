import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nextshot.adapters.mqtt.source import check_source, map_payload
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, MeasurementError


def stream(fields=None, topic="lab/probe", formula="a", noise="gaussian", knobs=()):
    return StreamConfig.model_validate(
        {
            "noise": noise,
            "settings": {name: {"min": 0, "max": 10} for name in knobs},
            "models": {"m": {"formula": formula, "parameters": {"a": {"uniform": [0, 1]}}}},
            "source": {"topic": topic, "fields": fields or {}},
        }
    )


def mapped(document, fields, **options):
    config = stream(fields, **options)
    check_source(config)
    return map_payload(json.dumps(document).encode(), config)


@pytest.mark.parametrize(
    "payload",
    [b"21.5", b" +2.15E+01\r\n", b"21.5\0", b"\xef\xbb\xbf21.5", b'"21.5"', b'{"value": 21.5}'],
)
def test_a_bare_number_is_the_value(payload):
    assert map_payload(payload, stream()).value == 21.5


@pytest.mark.parametrize(
    "payload", [b"", b"21,5", b"21.5 K", b"nan", b"NaN", b"1e999", b"1_0", b"true", b'{"T": 1}']
)
def test_what_is_not_plainly_a_number_is_refused(payload):
    with pytest.raises(MeasurementError, match=r"^value: "):
        map_payload(payload, stream())


def test_paths_reach_into_tables_lists_and_keys_with_dots():
    document = {"ch": [{"v": 0}, {"v": "1.5"}], "coil.current": {"set": 2}, "err": 0.1, "seq": 3}
    fields = {"value": "ch.1.v", "i": "coil.current.set", "sigma": "err"}
    measurement = mapped(document, fields, knobs=["i"])
    assert measurement.model_dump(exclude_none=True) == {
        "settings": {"i": 2.0},
        "value": 1.5,
        "sigma": 0.1,
    }


def test_channels_and_traces_are_mapped_by_name():
    fields = {"I": "x", "Q": "y", "t": "at"}
    document = {"x": [1, 2], "y": [3, 4], "at": [5, 6]}
    measurement = mapped(document, fields, formula={"I": "a", "Q": "a*t"}, knobs=["t"])
    assert measurement.value == {"I": [1, 2], "Q": [3, 4]}
    assert measurement.settings == {"t": [5, 6]}


def test_a_click_is_a_binomial_success():
    fields = {"value": "click", "shots": "n"}
    measurement = mapped({"click": True, "n": 1}, fields, noise="binomial")
    assert (measurement.value, measurement.shots) == (1, 1)


@pytest.mark.parametrize(
    "time",
    [
        "2024-01-01T00:00:00.5Z",
        "2024-01-01T01:00:00.5+01:00",
        "2024-01-01 00:00:00.5",
        "1704067200.5",
        1704067200.5,
        1704067200500,
        1704067200500000,
        1704067200500000000,
    ],
)
def test_every_form_of_one_instant_gives_the_same_seconds(time):
    measurement = mapped({"v": 1, "at": time}, {"value": "v", "time": "at"})
    assert measurement.time == pytest.approx(1704067200.5, abs=1e-5, rel=0)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"data": {"temp": 1}, "at": 0}, r"value \(at 'data.T'\).* no 'T', only \['temp'\]"),
        ({"data": {"T": None}, "at": 0}, r"value \(at 'data.T'\).* not None"),
        ({"data": 4, "at": 0}, r"value \(at 'data.T'\).* no 'T' in 4"),
        ({"data": {"T": 1}, "at": "01/02/2024"}, r"time \(at 'at'\).*ISO 8601"),
    ],
)
def test_a_refusal_names_the_field_and_its_path(document, message):
    with pytest.raises(MeasurementError, match=message):
        mapped(document, {"value": "data.T", "time": "at"})


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (stream({"vlaue": "v"}), "did you mean 'value'"),
        (stream({"value": ""}), "source.fields.value"),
        (stream({"value": "v"}, knobs=["t"]), "source.fields.t"),
        (stream({"time": "t"}), "either value, or each channel"),
        (stream({"value": "v", "I": "i"}, formula={"I": "a"}), "either value, or each channel"),
        (stream({"value": "v", "shots": "n"}), "source.fields.shots"),
        (stream(topic="lab/#/t"), "source.topic"),
        (stream(topic="lab/t+"), "source.topic"),
        (stream(topic="nextshot/a/design"), "daemon's own"),
    ],
)
def test_a_source_that_cannot_work_is_refused_with_its_key(config, message):
    with pytest.raises(ConfigError, match=message):
        check_source(config)


documents = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("vt0"), inner),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None)
@given(st.binary() | documents.map(lambda each: json.dumps(each).encode()) | st.just(b"[" * 9999))
def test_any_payload_gives_a_finite_measurement_or_a_clean_refusal(payload):
    for config in (stream(), stream({"value": "v.0"}), stream({"value": "v", "time": "t"})):
        with contextlib.suppress(MeasurementError):
            json.dumps(map_payload(payload, config).model_dump(), allow_nan=False)
