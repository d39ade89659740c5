"""Small streams whose right answer is known, and that simpler designs get wrong."""

import numpy as np
import pytest
from scipy import special

from nextshot.algorithms import ConfigError, Estimator
from support.streams import belief, estimator, evidence, kalman, table, warnings, written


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
    assert written(found, "x").sd ** 2 == pytest.approx(1 + seconds, rel=0.06)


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
        mine, batch = (belief(x, name).as_written or belief(x, name) for x in (thinned, whole))
        assert mine.mean == pytest.approx(batch.mean, abs=0.5 * batch.sd)
        assert mine.sd == pytest.approx(batch.sd, rel=0.15)
    assert evidence(thinned) == pytest.approx(evidence(whole), abs=2)


def rivals(models, **stream):
    """Each model is a formula, its priors and its weight."""
    stream = table("x", {}, **stream)
    stream["models"] = {
        name: {"formula": formula, "parameters": priors, "weight": weight}
        for name, (formula, priors, weight) in models.items()
    }
    return Estimator.from_dict(stream)


def test_a_drifting_level_starts_within_its_prior():
    ends = {"narrow": 1, "wide": 1000}
    priors = {
        name: {"a": {"uniform": [0, end], "drift": [1e-5, 1e-3]}} for name, end in ends.items()
    }
    found = rivals({name: ("a", priors[name], 1) for name in ends}, sigma=0.01, interval=1.0)
    feed(found, 1.2 + 0.01 * np.random.default_rng(5).normal(size=20))
    assert found.estimate().models["wide"].probability > 0.999


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_numbered_names_do_not_hide_a_mode_that_leans_on_a_constraint(seed):
    priors = {"c": {"uniform": [0, 1]}, "a": {"uniform": [0, 1]}, "f": {"uniform": [1, 200]}}
    priors |= {name: {"loguniform": [0.1, 10]} for name in ("T1", "T2")}
    formula, settings = "c*exp(-x/T1) + a*exp(-x/T2)*cos(2*pi*f*x)", {"x": {"min": 0, "max": 1}}
    found = estimator(formula, priors, ["c + a <= 1"], sigma=0.1, settings=settings, seed=seed)
    rng = np.random.default_rng(seed)
    x = rng.random(256)
    y = 0.52 * (np.exp(-x / 2) + np.exp(-x) * np.cos(2 * np.pi * 137 * x))
    found.tell({"x": x}, y + 0.1 * rng.normal(size=256))
    assert belief(found, "f").mean == pytest.approx(137, abs=0.05)


def test_understated_noise_favours_neither_of_two_models_that_fit_alike():
    models = {
        "two signs": ("a*a + 0.035*a*(x - 0.5)", {"a": {"uniform": [-2, 2]}}, 1),
        "one": ("c - 0.035*(x - 0.5)", {"c": {"uniform": [0, 4]}}, 1),
    }
    found, x = (
        rivals(models, sigma=0.1, settings={"x": {"min": 0, "max": 1}}),
        np.linspace(0, 1, 600),
    )
    y = 1 + 0.3 * np.random.default_rng(6).normal(size=600)
    found.tell({"x": x}, y - (np.polyfit(x, y, 1)[0] + 0.035) * (x - 0.5))
    assert abs(found.estimate().models["one"].log_bayes_factor) < 1.5
    assert abs(found.estimate().models["two signs"].log_bayes_factor) < 1.5


def test_understated_noise_weakens_the_evidence_but_not_the_prior_weights():
    level = {"x": {"normal": [0, 5]}}
    found = rivals({"likely": ("x", level, 99), "unlikely": ("x", level, 1)})
    feed(found, 3 * np.random.default_rng(7).normal(size=300))
    assert found.estimate().models["likely"].probability == pytest.approx(0.99, abs=0.002)


def test_a_mode_that_only_the_understated_noise_rules_out_is_kept():
    found = estimator({"u": "x*x", "v": "x"}, {"x": {"uniform": [-3, 3]}})
    errors = np.random.default_rng(8).normal(size=(400, 2))
    for u, v in errors - errors.mean(axis=0):  # x > 0 leads by 20 nats as stated, and truly by 0.8
        found.tell({}, {"u": 1 + 0.05 * u, "v": 1 + 31.6 * v}, sigma={"u": 0.01, "v": 6.32})
    assert np.mean(found.sample(4000)["x"] < 0) == pytest.approx(special.expit(-0.8), abs=0.1)
    assert {"ambiguous", "poor_fit"} <= warnings(found)
