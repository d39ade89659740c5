import numpy as np
import pytest

from nextshot.algorithms import ConfigError, InputError
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws
from support.streams import estimator

T = {"t": {"min": 0, "max": 1}}


def readings(text, count=4000, **stream):
    config = estimator("x*t", {"x": {"normal": [0, 1]}}, settings=T, **stream).config
    system = SimulatedSystem(config, truth={"x": 50.0}, flaws=Flaws.parse([text]))
    pairs = [(system.measure({"t": 1.0}).value, system.truth["x"]) for _ in range(count)]
    return np.transpose(pairs)


def test_each_motion_has_the_size_that_was_asked_for():
    assert np.diff(readings("drift.x=0.3", interval=4.0)[1]).std() == pytest.approx(0.6, rel=0.05)
    assert set(readings("jumps.x=2")[1]) == {50.0, 52.0}
    flicker = readings("flicker.x=1")[1]
    steps = [np.std(flicker[lag:] - flicker[:-lag]) for lag in (3, 30, 300)]
    assert steps[0] < steps[1] < steps[2] < 3 * steps[0]  # a random walk's would be ten times


@pytest.mark.parametrize(("stream", "sd"), [({}, 1.0), ({"noise": "poisson"}, 50**0.5)])
def test_scatter_multiplies_any_noise(stream, sd):
    assert readings("scatter=2", **stream)[0].std() == pytest.approx(2 * sd, rel=0.05)


def test_correlation_darkness_and_another_formula():
    slow = readings("correlation=0.7")[0]
    assert np.corrcoef(slow[1:], slow[:-1])[0, 1] == pytest.approx(0.7, abs=0.04)
    assert (readings("dark=2:4", 6)[0] < 40).tolist() == [False, False, True, True, False, False]
    assert readings("formula=x*t - 20", 100)[0].mean() == pytest.approx(30, abs=0.4)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("drfit.x=1", "did you mean 'drift'"),
        ("drift=1", "drift.NAME=VALUE"),
        ("scatter.x=2", "scatter=VALUE"),
        ("drift.x=fast", "should be a number"),
        ("correlation=1", "below 1"),
        ("scatter=nan", "should be a number"),
        ("dark=5", "FROM:UNTIL"),
    ],
)
def test_a_mistyped_flaw_is_refused_with_the_reason(text, complaint):
    with pytest.raises(InputError, match=complaint):
        Flaws.parse([text])


@pytest.mark.parametrize("text", ["drift.y=1", "formula=y*t"])
def test_a_flaw_in_something_that_the_model_lacks_is_refused(text):
    with pytest.raises(ConfigError, match="'y'"):
        readings(text, 1)
