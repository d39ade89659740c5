"""Small streams whose right answer is known, and that simpler designs get wrong."""

import numpy as np
import pytest
from scipy import special

from nextshot.algorithms import ConfigError, Estimator
from support.streams import belief, estimator, evidence, kalman, table, warnings


def feed(found, values):
    for value in values:
        found.tell({}, value)
    return found


@pytest.mark.parametrize("times", [2, 4])
def test_excess_scatter_widens_each_mode_where_it_is(times):
    settings = {"t": {"min": 0, "max": 3}}
    found = estimator(
        "cos(f*t)", {"f": {"uniform": [-10, 10]}}, sigma=0.2 / times, settings=settings
    )
    t = np.linspace(0, 3, 200)
    found.tell({"t": t}, np.cos(1.7 * t) + 0.2 * np.random.default_rng(0).normal(size=200))
    draws = found.sample(4000)["f"]
    assert np.mean(draws > 0) == pytest.approx(0.5, abs=0.05)
    assert np.abs(draws).mean() == pytest.approx(1.7, abs=0.03)
    assert np.abs(draws).std() == pytest.approx(0.2 / np.hypot.reduce(t * np.sin(1.7 * t)), rel=0.3)
    assert found.predict({"t": [2.0]})["value"].mean[0] == pytest.approx(np.cos(3.4), abs=0.02)
    assert {"ambiguous", "poor_fit"} <= warnings(found)


@pytest.mark.parametrize("drift", [0.0, 1e-5])
@pytest.mark.parametrize("sigma", [0.5, 0.66, 1.0])
def test_a_faint_mode_keeps_its_weight_through_readings_that_say_nothing_of_it(drift, sigma):
    prior = {"x": {"normal": [0, 1], "drift": drift}}
    found = estimator({"u": "x*x", "v": "x"}, prior, interval=1.0)
    found.tell({}, {"u": 1.0, "v": 1.0}, sigma={"u": 0.1, "v": sigma})
    for error in np.random.default_rng(1).normal(size=1000):
        found.tell({}, {"u": 1 + 0.1 * error, "v": 0.0}, sigma={"u": 0.1, "v": 1e6})
    assert (1 - belief(found, "x").mean) / 2 == pytest.approx(
        special.expit(-2 / sigma**2), abs=0.003
    )
    assert belief(found, "x").sd ** 2 / 4 == pytest.approx(
        special.expit(-2 / sigma**2) * special.expit(2 / sigma**2), rel=0.15
    )


@pytest.mark.parametrize("jump", [0.0, 60.0])
def test_outliers_are_set_aside_again_once_a_noisy_stretch_is_over(jump):
    rng = np.random.default_rng(2)
    found = estimator("x", {"x": {"normal": [0, 100]}})
    feed(found, np.r_[5 * rng.normal(size=200), jump + rng.normal(size=3000)])
    before = found.estimate()
    after = feed(found, [jump + 20]).estimate()
    assert after.health.outliers == before.health.outliers + 1
    assert belief(found, "x").mean == pytest.approx(
        before.models["m"].parameters["x"].mean, abs=0.001
    )


@pytest.mark.parametrize(
    ("times", "seconds"),
    [([1000, 1001, 1, 2, 1002], 3), ([1000, 1001, 1, 2, 3, 1002, 1003], 5), ([5, 1e3, 6, 7], 996)],
)
def test_a_clock_that_comes_back_from_the_past_has_not_jumped(times, seconds):
    found = estimator("x", {"x": {"normal": [0, 1], "drift": 1.0}}, sigma=1e6)
    for time in times:
        found.tell({}, 0.0, time=time)
    assert belief(found, "x").sd ** 2 == pytest.approx(1 + seconds, rel=0.06)


def test_a_parameter_is_used_only_where_a_formula_names_it():
    priors = {"tau": {"uniform": [0, 3]}, "a": {"uniform": [0, 1]}}
    with pytest.raises(ConfigError, match=r"parameters\.a: the formula does not use it"):
        estimator("tau", priors, ["tau > 1"])
    assert belief(estimator("tau", priors, ["tau > a"]), "a").mean < 0.5


@pytest.mark.parametrize("engine", ["auto", "population", "ars"])
@pytest.mark.parametrize(
    ("formula", "slope"),
    [("x" + " + x" * 101, 102), ("x" + "-x+x+x" * 400, 401), ("x" + "*3/2*2/3" * 200, 1)],
    ids=["sum", "signs", "product"],
)
def test_a_long_flat_formula_is_not_a_deep_one(formula, slope, engine):
    found = estimator(formula, {"x": {"normal": [0, 1]}}, sigma=0.01 * slope, engine=engine)
    assert belief(feed(found, [0.5 * slope]), "x").mean == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize(("rate", "sigma"), [(0.1, 1.0), (1.0, 0.7), (3.0, 5.0)])
def test_a_learnt_rate_and_sigma_match_a_grid_of_kalman_filters(rate, sigma):
    rng = np.random.default_rng(3)
    values = 500 + np.cumsum(rate * rng.normal(size=600)) + sigma * rng.normal(size=600)
    priors = {"x": {"normal": [500, 300], "drift": [0.01, 10]}, "s": {"loguniform": [0.1, 100]}}
    found = feed(estimator("x", priors, sigma="s", interval=1.0), values)
    rates, sigmas = np.meshgrid(np.geomspace(0.01, 10, 150), np.geomspace(0.1, 100, 400))
    means, sds, logs = kalman(values, [0] + [1] * 599, 500, 300, sigmas, rates)
    weights, result = special.softmax(logs), found.estimate().models["m"]
    for summary, grid, within in [
        (result.drift["x"], rates, 0),
        (result.parameters["s"], sigmas, 0),
        (result.parameters["x"], means, sds),
    ]:
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * ((grid - mean) ** 2 + within**2)))
        assert summary.mean == pytest.approx(mean, abs=0.5 * sd)
        assert summary.sd == pytest.approx(sd, rel=0.25)
    assert evidence(found) == pytest.approx(special.logsumexp(logs) - np.log(logs.size), abs=3)


def test_a_long_recording_that_the_model_fits_poorly_ends_at_its_batch_posterior():
    rng, t = np.random.default_rng(4), np.linspace(0, 60, 3000)
    y = np.cos(2 * np.pi * 3 * t + 0.25 * (t / 60) ** 2 * 6) + 0.1 * rng.normal(size=t.size)
    priors = {"f": {"uniform": [2, 4]}, "s": {"loguniform": [0.01, 1]}}
    priors |= {name: {"normal": [0, 1]} for name in "ab"}
    stream = table(
        "a*cos(2*pi*f*t) + b*sin(2*pi*f*t)",
        priors,
        sigma="s",
        outliers=0.0,
        settings={"t": {"min": 0, "max": 60}},
    )
    thinned, whole = (Estimator.from_dict({**stream, "window": rows}) for rows in (400, 4096))
    for found in (thinned, whole):
        for piece in np.split(np.arange(t.size), 150):
            found.tell({"t": t[piece]}, y[piece])
    assert len(thinned.snapshot()) < 0.7 * len(whole.snapshot())
    for name in priors:
        batch = belief(whole, name)
        assert belief(thinned, name).mean == pytest.approx(batch.mean, abs=0.5 * batch.sd)
        assert belief(thinned, name).sd == pytest.approx(batch.sd, rel=0.15)
    assert evidence(thinned) == pytest.approx(evidence(whole), abs=2)
