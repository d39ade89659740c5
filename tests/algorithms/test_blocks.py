import numpy as np
import pytest

from nextshot.algorithms import Estimator, MeasurementError
from nextshot.algorithms.messages import Measurement
from support.streams import estimator, table

SIZE = 60
WALK = {"m": {"normal": [0.0, 1.0], "drift": 0.3}}
X = {"x": {"min": 0.0, "max": 1.0}}


def shots(size=SIZE):
    rng = np.random.default_rng(0)
    return rng.uniform(0, 1, size), rng.normal(size=size), rng.exponential(0.1, size).cumsum()


def assert_same(whole, single):
    assert whole.snapshot() == single.snapshot()
    assert whole.ask() == single.ask()


@pytest.mark.parametrize("engine", ["auto", "rejection", "population", "ars"])
def test_a_block_is_its_readings_one_by_one(engine):
    stream = table("m + x", WALK, settings=X, engine=engine)
    whole, single = Estimator.from_dict(stream), Estimator.from_dict(stream)
    x, values, times = shots(12 if engine == "ars" else SIZE)
    times[7] = times[3]  # a clock that steps back
    for part in (slice(0, 1), slice(1, 10), slice(10, None)):
        whole.tell({"x": x[part]}, values[part], sigma=1 + x[part], time=times[part])
    for each, value, time in zip(x, values, times, strict=True):
        single.tell({"x": each}, value, sigma=1 + each, time=time)
    assert whole.count == len(x)
    assert_same(whole, single)


def test_channels_labels_keep_cost_and_budget_go_by_the_reading():
    stream = table(
        {"I": "m*x", "Q": "m"},
        WALK,
        settings=X | {"side": {"values": ["left", "right"]}},
        keep=["time > 1", "x < 0.8"],
        cost="1 + x",
        stop={"measurements": SIZE},
    )
    whole, single = Estimator.from_dict(stream), Estimator.from_dict(stream)
    x, values, times = shots()
    sides = ["left", "right"] * (SIZE // 2)
    whole.tell({"x": x, "side": sides}, values + 1j * x, time=times)
    for each, side, value, time in zip(x, sides, values, times, strict=True):
        single.tell({"x": each, "side": side}, value + 1j * each, time=time)
    assert whole.count == ((times > 1) & (x < 0.8)).sum()
    assert "budget" in whole.ask().stop
    assert_same(whole, single)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"time": [1.0, 2.0]}, "value: has 3 entries, but time has 2"),
        ({"time": []}, "time: "),
        ({"time": [1.0, np.nan, 3.0]}, "time.1: "),
        ({"time": np.arange(3).astype("datetime64[ns]")}, "time: should be in seconds"),
        ({"value": 1}, "value: should be a list, as time is one"),
        ({"value": [0, 1, 7]}, "index 2 of the block"),
        ({"shots": [1, 1]}, "shots: has 2 entries, but time has 3"),
        ({"settings": {"x": [0.1, 0.2]}}, "settings.x: has 2 entries"),
        ({"settings": {"x": [0.1, 50.0, 0.2]}}, r"settings.x: 50 .*index 1 of the block"),
    ],
)
def test_a_bad_block_changes_nothing(fault, cause):
    found = estimator("p*x", {"p": {"uniform": [0, 1]}}, noise="binomial", shots=1, settings=X)
    good = {"settings": {"x": 0.5}, "value": [0, 1, 1], "time": [1.0, 2.0, 3.0]}
    found.tell(**good)
    before = found.snapshot()
    with pytest.raises(MeasurementError, match=cause):
        found.tell(**good | fault)
    assert found.snapshot() == before
    if "index" in cause:
        with pytest.raises(MeasurementError, match=cause):
            found.check(Measurement(**good | fault))
