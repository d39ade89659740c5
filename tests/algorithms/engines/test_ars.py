import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError

EXAMPLE = Path(__file__).parents[3] / "examples" / "ars_paper.toml"
T = {"t": {"min": 0.0, "max": 100.0}}


def stream(formula, prior, model=(), **keys):
    models = {"m": {"formula": formula, "parameters": {"x": prior}, **dict(model)}}
    table = {"engine": "ars", "noise": "gaussian", "sigma": 1.0, "interval": 1.0, "seed": 1}
    return Estimator.from_dict({**table, "models": models, **keys})


def belief(estimator):
    """The plain posterior of the config, which is the engine's."""
    (model,) = estimator.estimate().models.values()
    (summary,) = model.parameters.values()
    return summary.as_written or summary


def log_evidence(estimator, model="m"):
    return estimator.estimate().models[model].log_evidence


def assert_matches(estimator, grid, masses):
    """`masses` are prior times likelihood on the grid, and so sum to the evidence."""
    mean = np.average(grid, weights=masses)
    sd = np.average((grid - mean) ** 2, weights=masses) ** 0.5
    low, high = np.interp([0.025, 0.975], (np.cumsum(masses) - masses / 2) / masses.sum(), grid)
    found = belief(estimator)
    assert [found.mean, found.sd, found.low, found.high] == pytest.approx(
        [mean, sd, low, high], abs=0.03 * sd, rel=0
    )
    assert log_evidence(estimator) == pytest.approx(np.log(masses.sum()), abs=0.02)


@pytest.mark.parametrize(
    ("drift", "time", "steps"),
    [(0.0, None, 1000), (0.002, None, 400), (0.3, None, 40), (50.0, None, 10), (0.1, 20.0, 60)],
)
def test_a_level_follows_the_kalman_filter_at_any_drift(drift, time, steps):
    prior = {"normal": [0.0, 10.0], "drift": drift}
    keep, kick = 1.0, drift**2
    if time:
        prior["revert"] = {"mean": 0.0, "time": time}
        keep, kick = np.exp(-1 / time), drift**2 * time / 2 * (1 - np.exp(-2 / time))
    estimator, rng = stream("x", prior), np.random.default_rng(0)
    x, mean, variance, evidence = 4.0, 0.0, 100.0, 0.0
    for step in range(steps):
        if step:
            x, mean = keep * x + kick**0.5 * rng.normal(), keep * mean
            variance = keep**2 * variance + kick
        y = x + rng.normal()
        estimator.tell({}, y)
        evidence += stats.norm.logpdf(y, mean, (variance + 1) ** 0.5)
        mean, variance = (mean + variance * y) / (variance + 1), variance / (variance + 1)
    assert belief(estimator).mean == pytest.approx(mean, abs=0.05 * variance**0.5)
    assert belief(estimator).sd == pytest.approx(variance**0.5, rel=0.02)
    assert log_evidence(estimator) == pytest.approx(evidence, abs=0.1)
    assert estimator.estimate().health.state == "tracking"
    assert len(estimator.snapshot()) < 200_000


def test_the_example_is_the_papers_system():
    estimator = Estimator.from_dict(tomllib.loads(EXAMPLE.read_text("utf-8"))["streams"]["paper"])
    rng, grid, sd = np.random.default_rng(1), (np.arange(2000) + 0.5) / 400, 0.5**0.5
    kernel = stats.foldnorm.pdf(grid[:, None], 0.5 * grid / sd, scale=sd) / 400
    x, predicted = 1.0, stats.halfnorm.pdf(grid, scale=(2 / 3) ** 0.5) / 400
    for _ in range(25):
        x = abs(0.5 * x + sd * rng.normal())
        y1, y2 = rng.normal([np.log(x), x**2], sd)
        estimator.tell({}, {"y1": y1, "y2": y2})
        masses = predicted * stats.norm.pdf(y1, np.log(grid), sd) * stats.norm.pdf(y2, grid**2, sd)
        predicted = kernel @ masses
    found = estimator.estimate().models["sensors"]
    assert belief(estimator).mean == pytest.approx(np.average(grid, weights=masses), abs=2e-3)
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.05)


@pytest.mark.parametrize(
    ("prior", "constraints", "density"),
    [
        ({"uniform": [0.5, 9.0]}, [], stats.uniform(0.5, 8.5).pdf),
        ({"loguniform": [1e-6, 9.0]}, [], stats.loguniform(1e-6, 9.0).pdf),
        ({"normal": [3.0, 1.0], "limits": [2.0, 9.0]}, [], stats.truncnorm(-1, 6, 3, 1).pdf),
        ({"uniform": [0.0, 9.0]}, ["1 < x < 2.01"], stats.uniform(1, 1.01).pdf),
    ],
)
def test_a_trace_on_two_channels_with_its_own_sigmas_matches_quadrature(
    prior, constraints, density
):
    formula = {"I": "cos(x*t)", "Q": "sin(x*t)"}
    estimator = stream(formula, prior, {"constraints": constraints}, settings=T)
    rng, t, sigma = np.random.default_rng(2), np.linspace(1, 9, 8), np.linspace(0.2, 0.5, 8)
    i, q = rng.normal([np.cos(2 * t), np.sin(2 * t)], sigma)
    estimator.tell({"t": t}, {"I": i, "Q": q}, sigma=sigma)
    grid = (np.arange(90_000) + 0.5) * 1e-4
    phase = grid[:, None] * t
    each = stats.norm.pdf(i, np.cos(phase), sigma) * stats.norm.pdf(q, np.sin(phase), sigma)
    assert_matches(estimator, grid, each.prod(axis=1) * density(grid) * 1e-4)


def test_faint_readings_of_a_narrow_line_add_up():
    estimator = stream("1/(1 + ((t - x)/0.01)**2)", {"uniform": [0.0, 100.0]}, settings=T)
    grid = (np.arange(400_000) + 0.5) / 4000
    line = 1 / (1 + ((61.2 - grid) / 0.01) ** 2)
    values = np.random.default_rng(3).normal(1.0, 1.0, 16)
    for y in values:
        estimator.tell({"t": 61.2}, y)
    likelihood = np.prod([stats.norm.pdf(y, line) for y in values], axis=0)
    assert_matches(estimator, grid, likelihood / len(grid))


@pytest.mark.parametrize("drift", [0.0, 0.01])
def test_a_sign_that_the_data_cannot_tell_stays_in_doubt(drift):
    estimator = stream("x**2", {"uniform": [-3.0, 3.0], "drift": drift}, sigma=0.2)
    for y in np.random.default_rng(4).normal(4.0, 0.2, 150):
        estimator.tell({}, y)
    assert belief(estimator).mean == pytest.approx(0.0, abs=0.02)
    assert "ambiguous" in [each.code for each in estimator.estimate().health.warnings]


@pytest.mark.parametrize(("centre", "sigma"), [(5e9, 1e-3), (1e-12, 1e-15)])
def test_the_units_do_not_matter(centre, sigma):
    estimator = stream("x", {"normal": [centre, 1e3 * sigma]}, sigma=sigma)
    errors = np.random.default_rng(5).normal(size=100)
    estimator.tell({}, centre + sigma * errors)
    assert (belief(estimator).mean - centre) / sigma == pytest.approx(errors.mean(), abs=0.01)
    assert belief(estimator).sd / sigma == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("place", [0, 5])
@pytest.mark.parametrize("wild", [8.0, -1e90])
def test_a_wild_reading_is_set_aside_even_if_it_comes_first(place, wild):
    estimator = stream("x", {"uniform": [0.0, 10.0]}, sigma=0.1)
    for y in np.insert(np.full(9, 3.0), place, wild):
        estimator.tell({}, y)
    assert (belief(estimator).mean, belief(estimator).sd) == pytest.approx((3, 0.1 / 3), abs=1e-3)
    assert estimator.estimate().health.outliers == 1


def test_drift_stays_within_its_limits_and_fills_them_after_a_long_gap():
    prior = {"uniform": [0.0, 1.0], "drift": 0.01, "limits": [0.0, 2.0]}
    estimator = stream("x*t", prior, settings=T)
    estimator.tell({"t": 100.0}, 20.0, time=0.0)
    estimator.tell({"t": 0.0}, 0.0, time=1e9)
    assert (belief(estimator).low, belief(estimator).high) == pytest.approx((0.05, 1.95), abs=1e-3)


def test_a_pull_with_next_to_no_noise_ends_at_its_mean():
    prior = {"uniform": [0.0, 9.0], "drift": 1e-30, "revert": {"mean": 3.0, "time": 1.0}}
    estimator = stream("x", prior)
    for time in (0.0, 1e3, 2e3):
        estimator.tell({}, 4.0, time=time)
    assert belief(estimator).mean == pytest.approx(3.0)


def test_a_phase_drifts_across_the_end_of_its_period():
    prior = {"uniform": [-np.pi, np.pi], "drift": 0.1, "periodic": True}
    estimator = stream({"I": "cos(x)", "Q": "sin(x)"}, prior, sigma=0.05)
    for phase in np.arange(2.6, 3.85, 0.1):
        estimator.tell({}, {"I": np.cos(phase), "Q": np.sin(phase)})
    assert np.cos(belief(estimator).mean - 3.8) > np.cos(0.05)
    assert belief(estimator).sd < 0.05


def test_a_model_with_nothing_to_learn_is_weighed_against_one_with_an_unknown():
    noise = {"s": {"fixed": 2.0}}
    models = {
        "m": {"formula": "x", "parameters": {"x": {"normal": [0.0, 3.0]}, **noise}},
        "none": {"formula": "0", "parameters": noise},
    }
    estimator = stream("", {}, models=models, sigma="s")
    estimator.tell({}, 1.5)
    assert log_evidence(estimator, "none") == pytest.approx(stats.norm.logpdf(1.5, 0, 2), abs=1e-3)
    assert log_evidence(estimator) == pytest.approx(stats.norm.logpdf(1.5, 0, 13**0.5), abs=1e-3)


def test_a_reading_with_too_many_fringes_to_hold_narrows_nothing():
    estimator = stream("cos(x*t)", {"uniform": [0.0, 1e5]}, sigma=0.1, settings=T)
    before = belief(estimator)
    estimator.tell({"t": 100.0}, 0.0)
    assert belief(estimator) == before
    assert estimator.estimate().health.effective_share == 0
    assert log_evidence(estimator) == pytest.approx(-np.log(np.pi), abs=0.1)


@pytest.mark.parametrize("drift", [0.0, 0.003, 0.5])
def test_a_restored_snapshot_carries_on_bit_for_bit(drift):
    first = stream("exp(-x*t/50)", {"loguniform": [0.1, 5.0], "drift": drift}, settings=T)
    values = np.random.default_rng(6).normal(0.5, 1.0, 20)
    for y in values[:10]:
        first.tell({"t": 30.0}, y)
    second = Estimator.restore(first.config, first.snapshot())
    for y in values[10:]:
        for each in (first, second):
            each.tell(each.ask().settings, y)
    assert first.snapshot() == second.snapshot()


UNIT = {"uniform": [0.1, 1.0]}


@pytest.mark.parametrize(
    ("model", "keys", "reason"),
    [
        ({"formula": "x + y", "parameters": {"x": UNIT, "y": UNIT}}, {}, r"one unknown.*\(x, y\)"),
        ({}, {"noise": "binomial", "sigma": None}, "binomial noise does not"),
        ({}, {"noise": "poisson", "sigma": None}, "poisson noise does not"),
        ({"formula": "1"}, {"sigma": "x"}, "'x' is learnt"),
        ({"formula": "voigt_profile(x, 1, 1)"}, {}, "no rigorous bound on voigt_profile"),
        ({"formula": None, "function": "builtins:dict"}, {}, "Python function"),
    ],
)
def test_a_model_that_it_cannot_serve_is_refused_with_the_reason(model, keys, reason):
    with pytest.raises(ConfigError, match=reason):
        stream("x", UNIT, model, **keys)
