"""Limits, travel, settings that are given or follow, and readings that are left out."""

import itertools

import numpy as np
import pytest

from nextshot.algorithms import ConfigError, Estimator, MeasurementError
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws
from nextshot.algorithms.simulation.trials import run_trials
from support.streams import belief, estimator, kalman, sds_off, table

KNOBS = {"x": {"min": 0.0, "max": 10.0}, "gain": {"min": 0.1, "max": 1.0}}
PRIORS = {"p": {"uniform": [1, 9]}, "h": {"uniform": [0.7, 1.3]}}
LEVEL = {"c": {"normal": [0, 3]}}


def line(**stream):
    stream = {"sigma": 0.03, "noise": "gaussian", "settings": KNOBS, "target": ["p"]} | stream
    return table("gain*h/(1 + (2*(x - p))**2)", PRIORS, **stream)


def designs(stream, steps, seed=0, **system):
    """Each design, with the estimator as it was then and the system."""
    found = Estimator.from_dict(stream | {"seed": seed})
    simulated = SimulatedSystem(found.config, seed, **system)
    for _ in range(steps):
        yield (design := found.ask()), found, simulated
        found.absorb(simulated.measure(design.settings))


@pytest.mark.parametrize(
    ("keys", "flaws"),
    [
        ({}, None),
        ({"batch": 5}, None),
        ({"stop": {"sd": {"p": 0.05}}, "checks": 0.5}, None),
        ({"cost": "1 + 9*abs(x - previous(x))"}, None),
        ({}, Flaws(dark=range(50, 100))),
    ],
)
def test_no_design_of_any_kind_breaks_a_limit(keys, flaws):
    stream = line(allowed=["x*gain <= 3", "abs(x - 5) > 0.4"], **keys)
    for design, _, _ in designs(stream, 110, flaws=flaws, truth={"p": 6.0}):
        for each in design.batch or [design.settings]:
            assert each["x"] * each["gain"] <= 3
            assert abs(each["x"] - 5) > 0.4


def test_the_best_design_is_found_on_the_edge_of_a_limit():
    *_, (design, _, _) = designs(line(allowed=["x*gain <= 3"], checks=0), 40, truth={"p": 6.0})
    assert design.settings["x"] * design.settings["gain"] > 2.9


@pytest.mark.parametrize("keys", [{}, {"guess": {"parameter": "p", "time": "gain", "centre": "x"}}])
def test_a_limit_on_the_step_holds_along_a_batch(keys):
    last = []
    for design, _, _ in designs(line(allowed=["abs(x - previous(x)) <= 0.5"], batch=4, **keys), 15):
        places = [each["x"] for each in design.batch]
        assert np.abs(np.diff(last + places)).max() <= 0.5
        last = places[:1]


def test_a_parameter_in_a_limit_is_its_estimate_however_thin_that_leaves_the_range():
    for design, found, _ in designs(line(allowed=["abs(x - p) < 1e-6"]), 5):
        assert abs(design.settings["x"] - belief(found, "p").mean) < 1e-6


def test_with_nothing_allowed_it_pauses_and_says_why_until_something_is():
    knobs = KNOBS | {"heat": {"min": 0.0, "max": 4.0, "given": True}}
    found = Estimator.from_dict(line(settings=knobs, allowed=["x > 1", "heat + gain < 2"]))
    assert "for any heat, which no measurement has given yet" in found.ask().reason
    found.tell({"x": 2, "gain": 0.5, "heat": 3.0}, 0.0)
    design = found.ask()
    assert (design.paused, design.settings) == (True, {})
    assert "heat + gain < 2" in design.reason
    found.tell({"x": 2, "gain": 0.5, "heat": 1.5}, 0.0)
    assert not found.ask().paused
    assert found.ask().settings["gain"] < 0.5


def test_the_sweep_of_a_trial_keeps_to_the_limits_too(monkeypatch):
    seen, measure = [], SimulatedSystem.measure
    monkeypatch.setattr(SimulatedSystem, "measure", lambda *x: seen.append(x[1]) or measure(*x))
    list(run_trials(Estimator.from_dict(line(allowed=["x*gain <= 3"])).config, 1, 20))
    assert len(seen) == 40
    assert max(each["x"] * each["gain"] for each in seen) <= 3


@pytest.mark.parametrize("seed", range(3))
def test_with_a_cost_of_travel_it_neither_stalls_nor_thrashes(seed):
    """Crossing the range once costs 500 of the 1,000."""
    every = designs(line(cost="1 + 50*abs(x - previous(x))", stop={"cost": 1000.0}), 1000, seed)
    steps = list(itertools.takewhile(lambda each: not each[0].stop, every))
    _, found, system = steps[-1]
    assert 150 < len(steps) < 850
    assert belief(found, "p").sd < 0.01
    assert sds_off(found, "p", system.truth["p"]) < 3.5


def test_the_budget_counts_the_way_between_measurements_and_along_a_trace():
    found = Estimator.from_dict(line(cost="1 + abs(x - previous(x))", stop={"cost": 13.9}))
    found.tell({"x": 2, "gain": 1}, 0.0)
    found.tell({"x": [5, 1], "gain": 1}, [0.0, 0.0])
    assert not found.ask().stop
    found = Estimator.restore(found.config, found.snapshot())
    found.tell({"x": 4, "gain": 1}, 0.0)
    assert "budget" in found.ask().stop


def test_designs_are_for_the_value_that_a_given_setting_last_had():
    knobs = {"x": KNOBS["x"], "field": {"min": 0.0, "max": 8.0, "given": True}}
    found = estimator("c*exp(-(x - field)**2)", LEVEL, settings=knobs, checks=0)
    for field in (2.0, 7.0):
        found.tell({"x": 0.0, "field": field}, 0.0)
        assert found.ask().settings == {"x": pytest.approx(field, abs=0.2)}


def test_a_setting_follows_the_estimate_within_its_range_and_on_its_grid():
    knobs = {"x": {"min": -2.0, "max": 2.0, "step": 0.25, "follow": "c - 1"}}
    found = estimator("c - x", LEVEL, settings=knobs)
    assert found.ask().settings == {"x": -1.0}
    found.tell({"x": 0.0}, 1.8, sigma=0.01)
    assert found.ask().settings == {"x": 0.75}
    found.reset()
    found.tell({"x": 0.0}, 5.0, sigma=0.01)
    assert found.ask().settings == {"x": 2.0}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"allowed": ["x*gain"]}, r"allowed\.0: this must be a comparison"),
        ({"allowed": ["x < q"]}, r"allowed\.0: unknown name 'q'"),
        ({"cost": "1 + previous(p)"}, "cost: previous takes a setting's name"),
        ({"cost": "1 + x - previous(x)"}, "cost: it must be above 0"),
        ({"keep": ["qubit == 3"]}, r"keep\.0: unknown name 'qubit'"),
        ({"settings": KNOBS | {"x": KNOBS["x"] | {"follow": "x"}}}, r"settings\.x\.follow"),
    ],
)
def test_a_mistake_is_named_with_its_key(keys, message):
    with pytest.raises(ConfigError, match=message):
        Estimator.from_dict(line(**keys))


def test_what_keep_leaves_out_changes_nothing_and_is_never_designed():
    kept, plain = (Estimator.from_dict(line(**keys)) for keys in ({"keep": ["3 < x < 8"]}, {}))
    kept.tell({"x": 500.0, "gain": 1}, 9.0)
    kept.tell({"x": [1, 4, 5, 900], "gain": 1}, [9.0, 0.2, 0.9, 9.0])
    plain.tell({"x": [4, 5], "gain": 1}, [0.2, 0.9])
    assert kept.estimate() == plain.estimate()
    assert all(3 < design.settings["x"] < 8 for design, *_ in designs(line(keep=["3 < x < 8"]), 20))


def test_a_reading_that_is_left_out_still_takes_its_time():
    priors = {"c": {"normal": [0, 3], "drift": 0.5}}
    found = estimator("c", priors, interval=1.0, keep=["value < 50"])
    for value in (99.0, 1.0, 99.0, 99.0, 2.0):
        found.tell({}, value)
    mean, sd, _ = kalman([1, 2], [0, 3], 0, 3, 1, 0.5)
    assert (belief(found, "c").mean, belief(found, "c").sd) == pytest.approx((mean, sd), rel=0.01)


def test_keep_reads_an_instruments_own_fields():
    columns = {"qubit": "Qubit", "locked": "Lock"}
    found = estimator("c", LEVEL, keep=["qubit == 'q3'", "locked > 0"], columns=columns)
    for qubit, locked in (("q3", True), ("q4", 1), ("q3", 0)):
        found.absorb(Measurement(value=1.0, qubit=qubit, locked=locked))
    assert found.count == 1
    with pytest.raises(MeasurementError, match="locked: keep needs this as a number, not None"):
        found.check(Measurement(value=1.0, qubit="q3"))


def test_rounding_does_not_wall_off_a_grid():
    knobs = {"x": {"min": 0.0, "max": 1.0, "step": 0.1}}
    stream = table(
        "c*x", LEVEL, settings=knobs, allowed=["abs(x - previous(x)) <= 0.1", "x <= 0.9"]
    )
    found = Estimator.from_dict(stream | {"checks": 0})
    found.tell({"x": 0.0}, 0.0)
    for step in range(1, 10):
        settings = found.ask().settings
        assert settings == {"x": step / 10}
        found.tell(settings, 0.0)


def test_a_limit_on_the_step_does_not_bind_the_first_design():
    places = [x.settings["x"] for x, *_ in designs(line(allowed=["abs(x - previous(x)) >= 1"]), 4)]
    assert np.abs(np.diff(places)).min() >= 1


def test_readings_that_are_left_out_do_not_freeze_the_loop():
    stream = table("c*x", LEVEL, settings=KNOBS, keep=["value < 5"], stop={"measurements": 40})
    *_, (design, found, _) = designs(stream, 41, truth={"c": 2.0})
    assert 3 < found.count < 30
    assert design.stop
    scores = next(run_trials(found.config, 1, 20))
    assert [each.count for each in scores] == [10, 20, 10, 20]
