import numpy as np
import pytest

from nextshot.algorithms import ConfigError, Estimator
from nextshot.algorithms.simulation import SimulatedSystem
from support.streams import belief, closed_loop, estimator, follow, fringe, sds_off, table

DECAY = {"T": {"uniform": [1, 4]}}
T = {"t": {"min": 0.01, "max": 20}}


def designs(stream, steps, **system):
    found = Estimator.from_dict(stream)
    simulated, asked = SimulatedSystem(found.config, **system), []
    for _ in range(steps):
        asked.append(found.ask().settings)
        found.absorb(simulated.measure(asked[-1]))
    return {name: np.array([each[name] for each in asked]) for name in asked[0]}


@pytest.mark.parametrize(("cost", "best"), [(None, 2.0), ("t + 0.001", 1.0)])
def test_a_decay_is_measured_where_theory_says(cost, best):
    """The information goes as t² exp(-2t/T): most at T, and most for each second at T/2."""
    stream = table("exp(-t/T)", DECAY, sigma=0.05, settings=T, cost=cost)
    assert np.median(designs(stream, 60, truth={"T": 2.0})["t"][20:]) == pytest.approx(
        best, rel=0.15
    )


@pytest.mark.parametrize(("target", "best"), [("near", 0.0), ("far", 1.0), ("middle", 0.5)])
def test_designs_serve_the_target(target, best):
    priors = {name: {"normal": [0, 1]} for name in ("near", "far")}
    formula = "near*(1 - x) + far*x"
    stream = table(
        formula,
        priors,
        derived={"middle": "(near + far)/2"},
        settings={"x": {"min": 0, "max": 1}},
        target=[target],
    )
    assert designs(stream, 60)["x"][20:].mean() == pytest.approx(best, abs=0.15)


def test_several_settings_keep_to_their_ranges_steps_and_lists():
    settings = {
        "t": {"min": 0.3, "max": 7.0, "step": 0.4},
        "n": {"values": [8, 1, 2.5]},
        "gain": {"min": 1e-3, "max": 5.0, "scale": "log"},
    }
    asked = designs(table("gain*n*exp(-t/T)", DECAY, settings=settings), 40, truth={"T": 2.0})
    steps = (asked["t"] - 0.3) / 0.4
    assert np.allclose(steps, steps.round())
    assert 0.3 <= asked["t"].min() <= asked["t"].max() <= 6.7 + 1e-9
    assert set(asked["n"]) <= {8, 1, 2.5}
    assert 1e-3 <= asked["gain"].min() <= asked["gain"].max() <= 5
    assert (np.median(asked["n"]), np.median(asked["gain"])) == pytest.approx((8, 5), rel=0.05)


def precession(t, **stream):
    settings = {"t": t, "w0": {"min": -1, "max": 3}}
    stream |= {"noise": "binomial", "shots": 1, "settings": settings}
    return table("cos((w - w0)*t/2)**2", {"w": {"uniform": [0, 2]}}, **stream)


def median_error(stream, steps):
    runs = [closed_loop(stream, steps, seed) for seed in range(5)]
    return np.median([abs(belief(found, "w").mean - system.truth["w"]) for found, system in runs])


def test_a_frequency_is_learnt_exponentially_fast_from_single_shots():
    assert median_error(precession({"min": 0.1, "max": 1e8, "scale": "log"}), 45) < 1e-4


def test_the_particle_guess_heuristic_narrows_a_frequency():
    guess = {"parameter": "w", "time": "t", "centre": "w0"}
    stream = precession({"min": 0.1, "max": 1e6}, guess=guess)
    assert median_error(stream, 60) < 0.005
    with pytest.raises(ConfigError, match=r"guess\.time: there is no setting 'tt'"):
        Estimator.from_dict({**stream, "guess": {**guess, "time": "tt"}})


def test_designs_go_where_rival_models_differ():
    stream = table("a*x", {"a": {"normal": [1, 0.3]}}, settings={"x": {"min": 0, "max": 10}})
    stream["models"]["bump"] = {**stream["models"]["m"], "formula": "a*x + exp(-(x - 3)**2)"}
    assert np.median(designs(stream, 12)["x"]) == pytest.approx(3, abs=0.5)
    found, _ = closed_loop(stream, 80)
    assert found.estimate().models["m"].probability > 0.999


def test_a_batch_is_diverse_and_serves_an_instrument_that_loads_ahead():
    found = Estimator.from_dict(fringe(batch=8))
    system = SimulatedSystem(found.config, seed=2)
    for _ in range(10):
        design = found.ask()
        assert design.batch[0] == design.settings
        assert len({each["t"] for each in design.batch}) == 8
        for settings in design.batch:
            found.absorb(system.measure(settings))
    assert sds_off(found, "f", system.truth["f"]) < 3.5
    assert belief(found, "f").sd < 0.01


def test_a_batch_larger_than_the_choices_uses_them_evenly():
    batch = estimator("exp(-t/T)", DECAY, settings={"t": {"values": [1, 2]}}, batch=6).ask().batch
    assert sorted(each["t"] for each in batch) == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("options", "count", "reason"),
    [
        ({"stop": {"measurements": 7}}, 7, "7 measurements"),
        ({"stop": {"cost": 10}, "cost": "2.5"}, 4, "cost"),
        ({"stop": {"sd": {"x": 0.205}}}, 25, "sd of x"),
    ],
)
def test_a_stopping_rule_is_announced_when_it_is_met(options, count, reason):
    found = estimator("x", {"x": {"normal": [0, 100]}}, **options)
    while found.ask().stop is None:
        found.tell({}, (-1.0) ** found.count)
    assert found.count == count
    assert reason in found.ask().stop


def test_a_model_probability_can_end_the_run():
    stream = table("x", {"x": {"fixed": 0}}, stop={"probability": 0.999})
    stream["models"]["other"] = {"formula": "x", "parameters": {"x": {"fixed": 1}}}
    found = Estimator.from_dict(stream)
    while found.ask().stop is None:
        found.tell({}, 0.0)
    assert 14 <= found.count <= 17  # Half a nat each, and the loser may plead slow noise.


def test_a_stop_under_excess_noise_goes_by_the_wider_error_bar_and_says_so():
    found = estimator("x", {"x": {"normal": [0, 100]}}, stop={"sd": {"x": 0.2}})
    system = SimulatedSystem(estimator("x", {"x": {"normal": [0, 1]}}, sigma=2.5).config)
    waited = set()
    while not (design := found.ask()).stop:
        waited.add(design.waiting)
        found.absorb(system.measure(design.settings))
    assert found.count > 0.7 * (2.5 / 0.2) ** 2
    assert "but: Readings scatter" in design.stop
    assert any("wider than the goal" in each for each in waited if each)


def test_waiting_costs_few_estimates(monkeypatch):
    found = estimator("x", {"x": {"normal": [0, 100]}}, stop={"sd": {"x": 0.2}})
    system = SimulatedSystem(estimator("x", {"x": {"normal": [0, 1]}}, sigma=5.0).config)
    follow(found, system, 30)
    estimates = []
    estimate = found.estimate
    monkeypatch.setattr(found, "estimate", lambda: estimates.append(found.count) or estimate())
    for _ in range(200):
        design = found.ask()
        assert design.waiting
        found.absorb(system.measure(design.settings))
    assert len(estimates) < 10
