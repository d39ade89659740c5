"""What the Estimator promises about itself: repeatable, restorable, and strict about its input."""

import json
import sys

import numpy as np
import pytest

from nextshot.algorithms import ConfigError, Estimator, MeasurementError
from nextshot.algorithms.errors import SnapshotError
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.simulation import SimulatedSystem
from support.streams import belief, closed_loop, estimator, follow, fringe, sds_off, table, written

X = {"x": {"uniform": [0, 1]}}
DRIFTING = {"x": {"normal": [0, 1], "drift": 0.1}}
T = {"t": {"min": 0, "max": 10, "unit": "s"}}
DECAY = {"T": {"loguniform": [1, 10]}, "a": {"normal": [1, 1]}, "s": {"loguniform": [0.05, 0.3]}}
STREAMS = {
    "fringe": fringe(),
    "folding": table("a*exp(-t/T)", DECAY, sigma="s", settings=T, window=16, particles=300),
    "population": table(
        "a*exp(-t/T)", DECAY, sigma="s", settings=T, engine="population", particles=300
    ),
    "accept": table("x", X, engine="rejection", rejection={"form": "accept"}),
    "drift rate": table(
        "cos(x*t)",
        {"x": {"uniform": [1, 2], "drift": [0.003, 0.01]}},
        sigma=0.3,
        settings=T,
        particles=200,
    ),
    "steady and drifting": table(
        {"I": "a*cos(x*t)", "Q": "a*sin(x*t)"},
        {**X, "a": {"normal": [1, 0.1], "drift": 0.01}},
        sigma=0.3,
        settings=T,
        particles=300,
    ),
    "channels": table({"I": "cos(x*t)", "Q": "sin(x*t)"}, X, sigma=0.3, settings=T, cost="1 + t"),
}


@pytest.mark.parametrize("name", STREAMS)
def test_neither_questions_nor_a_restore_change_anything(name):
    calm, disturbed = Estimator.from_dict(STREAMS[name]), Estimator.from_dict(STREAMS[name])
    system = SimulatedSystem(calm.config, seed=3)
    for step in range(70):
        if step == 40:  # a jump, so that restarts and doubts are saved too
            first = next(iter(system.truth))
            system.truth[first] *= 0.7
        disturbed.estimate()
        disturbed.ask()
        if step % 3 == 0:
            disturbed = Estimator.restore(disturbed.config, disturbed.snapshot())
        assert disturbed.ask() == calm.ask()
        measurement = system.measure(calm.ask().settings)
        calm.absorb(measurement)
        disturbed.absorb(measurement)
    assert disturbed.estimate() == calm.estimate()
    assert "null" not in calm.estimate().model_dump_json()


def test_a_reset_is_as_good_as_new():
    found, _ = closed_loop(fringe(), 20)
    found.reset()
    new = Estimator(found.config)
    new.take_position_of(found)
    assert (found.ask(), found.estimate(), found.snapshot()) == (
        new.ask(),
        new.estimate(),
        new.snapshot(),
    )


def test_a_drawn_seed_survives_a_restore():
    found = Estimator.from_dict({**fringe(), "seed": None})
    assert (
        Estimator.restore(found.config, found.snapshot()).seed
        == found.seed
        != Estimator(found.config).seed
    )


def test_a_snapshot_that_is_damaged_or_of_another_config_is_refused():
    found = estimator("x", X)
    data = found.snapshot()
    for damaged in (b"", data[:-1], data[:100] + b"?" + data[101:]):
        with pytest.raises(SnapshotError, match="damaged"):
            Estimator.restore(found.config, damaged)
    with pytest.raises(SnapshotError, match="another config"):
        Estimator.restore(estimator("2*x", X).config, data)


def test_labels_and_design_options_are_no_part_of_the_fingerprint():
    plain = estimator("x", X).config.fingerprint()
    assert (
        estimator("x", {"x": {**X["x"], "unit": "V"}}, target=["x"], batch=2).config.fingerprint()
        == plain
    )
    assert estimator("x", X, outliers=0.1).config.fingerprint() != plain


@pytest.mark.parametrize("formula", ["x*t", "x**2*t"])  # tracking, and searching between two signs
@pytest.mark.parametrize("drift", [0.0, 0.001])
def test_the_state_does_not_grow_with_the_stream(formula, drift):
    prior = {"x": {"uniform": [-2, 2], "drift": drift}}
    found = estimator(formula, prior, settings=T, window=64, particles=200, interval=1.0)
    rng, sizes = np.random.default_rng(0), []
    for step, t in enumerate(rng.uniform(0, 10, 2600)):
        found.tell({"t": t}, t + rng.normal())
        if step % 37 == 0:
            sizes.append(len(found.snapshot()))
    assert max(sizes[40:]) < 1.25 * max(sizes[:40])


@pytest.mark.parametrize(
    ("settings", "value", "keywords", "reason"),
    [
        ({"t": 1}, 31, {}, "value: .* 0 to the 30 shots"),
        ({"t": 1}, 2.5, {}, "value: .*whole"),
        ({"t": 1}, True, {}, "value: .*number"),
        ({"t": 1}, float("nan"), {}, "value: .*finite"),
        ({"t": 1}, {"I": 3}, {}, "value: .*no channels"),
        ({"t": 1}, 3, {"shots": 0}, "shots: "),
        ({"t": 1}, 3, {"time": float("inf")}, "time: "),
        ({}, 3, {}, "settings.t: this is required"),
        ({"tt": 1}, 3, {}, "settings: unknown name 'tt'; did you mean 't'"),
        ({"t": 1e6}, 3, {}, "settings.t: .*is the unit wrong"),
        ({"t": [1, 2, 3]}, [3, 4], {}, "settings.t: has 3 entries, but value has 2"),
        ({"t": [1, 2]}, 3, {}, "value: should be a list"),
        ({"t": [1, 2]}, [3, 99], {}, "value: .*not 99"),
    ],
)
def test_a_bad_measurement_names_its_field_and_changes_nothing(settings, value, keywords, reason):
    found, _ = closed_loop(fringe(), 1)
    before = found.snapshot()
    with pytest.raises(MeasurementError, match=reason):
        found.tell(settings, value, **keywords)
    assert found.snapshot() == before


@pytest.mark.parametrize(
    ("field", "bad", "reason"),
    [
        ("t", 99.0, "settings.t"),
        ("t", -9.0, "settings.t"),
        ("value", 2.5, "whole"),
        ("shots", 2, "2 shots"),
    ],
)
def test_a_check_finds_one_bad_point_anywhere_in_a_trace(field, bad, reason):
    trace = {"t": [1.0, 2.0] * 50, "value": [3.0, 7.0] * 50, "shots": [10] * 100}
    found = Estimator.from_dict(fringe())
    found.check(Measurement(settings={"t": trace["t"]}, value=trace["value"], shots=trace["shots"]))
    trace[field][61] = bad
    with pytest.raises(MeasurementError, match=reason):
        found.check(Measurement(settings={"t": trace.pop("t")}, **trace))


def test_a_measurement_must_bring_what_the_config_leaves_out():
    with pytest.raises(MeasurementError, match="sigma: this is required"):
        estimator("x", X, noise="gaussian").tell({}, 1.0)
    with pytest.raises(MeasurementError, match="shots: this is required"):
        estimator("x", X, noise="binomial").tell({}, 1)
    with pytest.raises(MeasurementError, match="time: this is required"):
        estimator("x", DRIFTING).tell({}, 1.0)
    with pytest.raises(MeasurementError, match=r"value\.Q: this is required"):
        estimator({"I": "x", "Q": "x"}, X).tell({}, {"I": 1.0})


def test_a_measurements_own_sigma_wins_over_a_learnt_one():
    found = estimator("x", {"x": {"normal": [0, 9]}, "s": {"loguniform": [1, 9]}}, sigma="s")
    found.tell({}, np.float32(2.0), sigma=0.01)
    found.tell({}, np.array([0.0, 4.0, 1.0]))
    assert (belief(found, "x").mean, belief(found, "x").sd) == pytest.approx((2, 0.01), abs=0.002)


@pytest.mark.parametrize(
    ("interval", "clocks", "seconds"),
    [
        (None, [(0, None), (9, None)], 9),
        (4.0, [(0, 50), (9, 51)], 9),  # the measurement's own time comes first
        (4.0, [(None, 50), (None, 51)], 4),
        (None, [(None, 1.7e9), (None, 1.7e9 + 16)], 16),
        (None, [(None, 1.7e9), (5, 1.7e9 + 1), (None, 1.7e9 + 4)], 4),  # clocks are never mixed
        (None, [(0, None), (9, None), (3, None), (10, None)], 10),  # a late resend
        (None, [(100, None), (109, None), (3, None), (5, None), (8, None)], 14),  # set back
    ],
)
def test_drift_goes_by_the_time_that_passed(interval, clocks, seconds):
    found = estimator("x", {"x": {"normal": [0, 1], "drift": 1.0}}, sigma=1e4, interval=interval)
    for time, arrived in clocks:
        found.absorb(Measurement(value=0.0, time=time), arrived)
    assert written(found, "x").sd ** 2 == pytest.approx(1 + seconds, rel=0.06)


@pytest.mark.parametrize(
    ("stream", "reason"),
    [
        (table("x", X, nois=1), "unknown key 'nois'; did you mean 'noise'"),
        (
            table("x", {"x": {"unifrom": [0, 1]}}),
            r"models\.m\.parameters\.x: .*did you mean 'uniform'",
        ),
        (table("x", {"x": {"uniform": [1, 0]}}), r"x\.uniform: .*low below high"),
        (table("x", {"x": {"loguniform": [0, 1]}}), r"x\.loguniform\.0: .*greater than 0"),
        (table("x", {"x": {}}), "exactly one of uniform"),
        (table("xx", X), r"models\.m\.formula: unknown name 'xx'; did you mean 'x'"),
        (table("1", X), r"parameters\.x: the formula does not use it"),
        (table("x", X, ["x > 2"]), r"models\.m\.constraints: they allow next to none"),
        (table("x", X, ["x"]), r"constraints\.0: this must be a comparison"),
        (table("sqrt(-x)", X), "NaN or infinite all over"),
        (table("x", X, sigma="s"), "sigma names 's'"),
        (table("x", X, shots=3), "shots is for"),
        (table("x", X, target=["y"]), "target: no model has the unknown 'y'"),
        (table("x", X, settings={"x": {"min": 0, "max": 1}}), "a setting has the same name"),
        (table("x", X, settings={"lambda": {"min": 0, "max": 1}}), r"settings\.lambda: .*keywords"),
        (table("x*t", X, settings={"t": {"min": 0, "max": 1, "scale": "log"}}), "min above 0"),
        (table("x*t", X, settings=T, cost="t - 1"), "cost: it must be above 0"),
        (table("x", X, stop={"cost": 5}), "needs the stream to have a cost"),
        (table("x", {"x": {"uniform": [0, 1], "periodic": True}}), "does not repeat"),
        (table("x", X, derived={"y": "t"}), r"derived\.y: unknown name"),
    ],
)
def test_a_bad_config_names_the_key_and_the_fix(stream, reason):
    with pytest.raises(ConfigError, match=reason):
        Estimator.from_dict(stream)


def test_predictions_have_a_band_that_holds_the_truth():
    found, system = closed_loop(fringe(), 40, seed=1)
    t = np.linspace(0.01, 3, 600)
    f, decay, a = (system.truth[name] for name in ("f", "T2", "a"))
    truth = 0.5 + a * np.exp(-t / decay) * np.cos(2 * np.pi * f * t)
    curve = found.predict({"t": t})["value"]
    assert ((curve.low <= truth) & (truth <= curve.high)).mean() > 0.8
    assert (curve.high - curve.low).max() < 0.3


@pytest.fixture
def with_function(tmp_path, monkeypatch):
    def make(body, reference="lab_model:decay"):
        (tmp_path / "lab_model.py").write_text(
            f"import math\nimport numpy as np\ndef decay(t, T):\n    {body}\n"
        )
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "lab_model", raising=False)
        model = {"function": reference, "parameters": {"T": {"uniform": [1, 9]}}}
        return Estimator.from_dict(
            {"noise": "gaussian", "sigma": 0.05, "settings": T, "seed": 0, "models": {"m": model}}
        )

    return make


@pytest.mark.parametrize(
    "body",
    [
        "return np.exp(-t/T)",
        "return {'I': np.exp(-t/T), 'Q': t/T}",
        "return np.exp(-t/np.mean(T))",
        "t /= T; return np.exp(-t)",
    ],
)
def test_a_python_function_is_a_model(with_function, body):
    found = with_function(body)
    follow(found, SimulatedSystem(found.config, truth={"T": 4.0}), 30)
    assert sds_off(found, "T", 4.0) < 3.5
    assert belief(found, "T").sd < 0.2
    assert json.loads(found.ask().model_dump_json())["count"] == 30


@pytest.mark.parametrize(
    ("body", "reference", "reason"),
    [
        ("return 'text'", "lab_model:decay", "could not convert"),
        ("return t", "lab_model:missing", "cannot load"),
        ("return t", "lab_model.decay", "module:function"),
    ],
)
def test_a_python_function_is_checked_at_the_start(with_function, body, reference, reason):
    with pytest.raises(ConfigError, match=rf"models\.m\.function: .*{reason}"):
        with_function(body, reference)
