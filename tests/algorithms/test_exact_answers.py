"""Every general engine against closed forms and quadrature, evidence included."""

import numpy as np
import pytest
from scipy import special, stats

from nextshot.algorithms import Estimator
from support.streams import estimator, evidence, kalman, quadrature, written

ENGINES = ["auto", "population", "rejection"]
SEARCHING_ENGINES = ["auto", "population"]


def assert_matches(found, name, mean, sd, low=None, high=None, log_evidence=None, within=0.12):
    summary = written(found, name)
    assert summary.mean == pytest.approx(mean, abs=within * sd)
    assert summary.sd == pytest.approx(sd, rel=within)
    if low is not None:
        assert [summary.low, summary.high] == pytest.approx([low, high], abs=3 * within * sd)
    if log_evidence is not None:
        assert evidence(found) == pytest.approx(log_evidence, abs=3 * within)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rate", [0.0, 0.05, 3.0])
def test_a_level_follows_the_kalman_filter(engine, rate):
    rng = np.random.default_rng(1)
    gaps = np.r_[0, rng.exponential(2.0, 79)]
    values = 3 + np.cumsum(rate * np.sqrt(gaps) * rng.normal(size=80)) + 0.5 * rng.normal(size=80)
    found = estimator("x", {"x": {"normal": [0, 10], "drift": rate}}, sigma=0.5, engine=engine)
    for value, time in zip(values, np.cumsum(gaps), strict=True):
        found.tell({}, value, time=time)
    mean, sd, log_evidence = kalman(values, gaps, 0, 10, 0.5, rate)
    assert_matches(found, "x", mean, sd, mean - 1.96 * sd, mean + 1.96 * sd)
    # A population's evidence gathers sampling noise at every step of a drift.
    assert evidence(found) == pytest.approx(
        log_evidence, abs=2.5 if engine == "population" else 0.2
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pull_towards_a_mean_follows_the_kalman_filter(engine):
    values = np.random.default_rng(2).normal(size=40)
    prior = {"normal": [0, 2], "drift": 0.7, "revert": {"mean": 0, "time": 3}}
    found = estimator("x", {"x": prior}, interval=1.0, engine=engine)
    for value in values:
        found.tell({}, value)
    keep, kick = (lambda gap: np.exp(-gap / 3)), (lambda gap: 0.49 * 1.5 * -np.expm1(-2 * gap / 3))
    mean, sd, log_evidence = kalman(values, [0] + [1] * 39, 0, 2, 1, None, keep, kick)
    assert_matches(found, "x", mean, sd, log_evidence=log_evidence)


@pytest.mark.parametrize("engine", SEARCHING_ENGINES)
@pytest.mark.parametrize("successes", [[0], [0, 0, 0, 1], [7, 9, 4, 8], [20] * 6])
def test_a_probability_has_its_beta_posterior(engine, successes):
    found = estimator("p", {"p": {"uniform": [0, 1]}}, noise="binomial", shots=20, engine=engine)
    for each in successes:
        found.tell({}, each)
    a, b = 1 + sum(successes), 1 + 20 * len(successes) - sum(successes)
    exact = stats.beta(a, b)
    log_evidence = np.log(special.comb(20, successes)).sum() + special.betaln(a, b)
    assert_matches(found, "p", exact.mean(), exact.std(), *exact.interval(0.95), log_evidence)


@pytest.mark.parametrize("engine", SEARCHING_ENGINES)
@pytest.mark.parametrize("counts", [[0, 1, 0], [310, 290, 305, 322]])
def test_a_rate_has_its_gamma_posterior(engine, counts):
    found = estimator("r", {"r": {"uniform": [0, 1000]}}, noise="poisson", engine=engine)
    for each in counts:
        found.tell({}, each)
    shape, n = sum(counts) + 1, len(counts)
    exact = stats.gamma(shape, scale=1 / n)
    log_evidence = special.gammaln(shape) - shape * np.log(n) - np.log(1000)
    log_evidence -= special.gammaln(np.add(counts, 1)).sum()
    assert_matches(found, "r", exact.mean(), exact.std(), *exact.interval(0.95), log_evidence)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("as_trace", [False, True])
def test_a_line_with_a_sigma_for_each_reading_is_linear_regression(engine, as_trace):
    rng = np.random.default_rng(3)
    x, sigma = rng.uniform(-1, 3, 300), rng.uniform(0.1, 1, 300)
    y = 2 - 0.7 * x + sigma * rng.normal(size=300)
    priors = {"a": {"normal": [0, 5]}, "b": {"normal": [0, 5]}}
    found = estimator("a + b*x", priors, settings={"x": {"min": -1, "max": 3}}, engine=engine)
    if as_trace:
        found.tell({"x": x}, y, sigma=sigma)
    else:
        for each in zip(x, y, sigma, strict=True):
            found.tell({"x": each[0]}, each[1], sigma=each[2])
    design = np.c_[np.ones(300), x]
    covariance = np.linalg.inv((design.T / sigma**2) @ design + np.eye(2) / 25)
    mean = covariance @ (design.T / sigma**2) @ y
    log_evidence = stats.multivariate_normal(cov=25 * design @ design.T + np.diag(sigma**2)).logpdf(
        y
    )
    assert_matches(found, "a", mean[0], covariance[0, 0] ** 0.5, log_evidence=log_evidence)
    assert_matches(found, "b", mean[1], covariance[1, 1] ** 0.5)
    assert found.count == (1 if as_trace else 300)


@pytest.mark.parametrize("engine", SEARCHING_ENGINES)
@pytest.mark.parametrize("n", [6, 200])
def test_a_learnt_sigma_matches_quadrature(engine, n):
    values = 4 + 0.3 * np.random.default_rng(4).normal(size=n)
    priors = {"x": {"normal": [0, 10]}, "s": {"loguniform": [0.01, 10]}}
    found = estimator("x", priors, sigma="s", engine=engine)
    for value in values:
        found.tell({}, value)
    s = np.linspace(0.01, 10, 200_000)
    log_density = -(n - 1) * np.log(s * np.sqrt(2 * np.pi)) - n * values.var() / (2 * s**2)
    log_density += stats.norm.logpdf(values.mean(), 0, np.sqrt(100 + s**2 / n)) - np.log(n) / 2
    assert_matches(found, "s", *quadrature(s, log_density - np.log(s * np.log(1000))), within=0.2)


@pytest.mark.parametrize("engine", SEARCHING_ENGINES)
def test_a_frequency_with_several_modes_matches_quadrature(engine):
    t, y = np.array([1.0, 3.1, 3.3]), np.array([0.2, -0.7, 0.4])
    settings = {"t": {"min": 0, "max": 4}}
    found = estimator(
        "cos(w*t)",
        {"w": {"uniform": [0, 12]}},
        sigma=0.3,
        settings=settings,
        engine=engine,
        particles=4000,
    )
    for each in zip(t, y, strict=True):
        found.tell({"t": each[0]}, each[1])
    w = np.linspace(0, 12, 100_000)
    log_density = stats.norm.logpdf(y, np.cos(np.outer(w, t)), 0.3).sum(axis=1) - np.log(12)
    assert_matches(found, "w", *quadrature(w, log_density))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_reading_a_million_times_sharper_than_the_prior_is_taken_in(engine):
    found = estimator(
        {"u": "x + y", "v": "x - y"},
        {n: {"normal": [0, 1e3]} for n in "xy"},
        sigma=1e-3,
        engine=engine,
    )
    found.tell({}, {"u": 700.0, "v": 100.0})
    log_evidence = stats.norm.logpdf([700, 100], 0, 1e3 * np.sqrt(2)).sum()
    assert_matches(found, "x", 400, 1e-3 / np.sqrt(2))
    assert evidence(found) == pytest.approx(log_evidence, abs=0.7)
    assert found.estimate().health.outliers == 0


@pytest.mark.parametrize("engine", SEARCHING_ENGINES)
def test_a_prior_that_straddles_a_constraint_is_renormalised(engine):
    found = estimator("x", {"x": {"normal": [0, 1]}}, ["x > 0"], engine=engine)
    values = -0.3 + np.random.default_rng(5).normal(size=300)
    for value in values:
        found.tell({}, value)
    x = np.linspace(0, 1, 100_000)
    log_density = np.log(2) + stats.norm.logpdf(x) + stats.norm.logpdf(values).sum()
    log_density += values.sum() * x - 150 * x**2
    assert_matches(found, "x", *quadrature(x, log_density), within=0.15)
    assert written(found, "x").low > 0


def test_model_probabilities_follow_the_evidence_and_the_prior_weights():
    models = {
        "null": {"formula": "x", "parameters": {"x": {"fixed": 0}}, "weight": 3},
        "free": {"formula": "x", "parameters": {"x": {"normal": [0, 2]}}},
    }
    found = Estimator.from_dict({"noise": "gaussian", "sigma": 1, "seed": 0, "models": models})
    values = [0.9, 1.4, 0.2, 1.1]
    for value in values:
        found.tell({}, value)
    null = stats.norm.logpdf(values).sum()
    free = stats.multivariate_normal(cov=np.eye(4) + 4).logpdf(values)
    result = found.estimate()
    assert result.best_model == "null"
    assert result.models["null"].log_evidence == pytest.approx(null, abs=1e-6)
    assert result.models["null"].parameters == {}
    assert result.models["free"].log_bayes_factor == pytest.approx(free - null, abs=0.05)
    assert result.models["free"].probability == pytest.approx(
        1 / (1 + 3 * np.exp(null - free)), abs=0.01
    )


@pytest.mark.parametrize(
    "options", [{"form": "accept", "draws": 20_000}, {"draws": 10_000}, {"draws": 64}]
)
def test_each_form_of_the_rejection_filter_follows_the_kalman_filter(options):
    values = 3 + np.random.default_rng(6).normal(size=30)
    prior = {"x": {"normal": [0, 100], "drift": 0.3}}
    found = estimator("x", prior, engine="rejection", rejection=options, interval=1.0)
    for value in values:
        found.tell({}, value)
    mean, sd, log_evidence = kalman(values, [0] + [1] * 29, 0, 100, 1, 0.3)
    assert_matches(found, "x", mean, sd, log_evidence=log_evidence)


def test_a_derived_quantity_carries_its_parameters_correlation():
    priors = {"a": {"normal": [0, 100]}, "b": {"normal": [0, 100]}}
    found = estimator("a + b", priors, derived={"total": "a + b", "scaled": "2*(a + b)"})
    for value in [5.0, 6.0, 4.0, 5.0]:
        found.tell({}, value)
    derived = found.estimate().models["m"].derived
    assert (derived["total"].mean, derived["total"].sd) == pytest.approx((5, 0.5), abs=0.02)
    assert derived["scaled"].sd == pytest.approx(1.0, abs=0.04)


@pytest.mark.parametrize("engine", ["auto", "rejection"])
@pytest.mark.parametrize("rate", [0.3, 3.0])
def test_a_sigma_that_is_learnt_beside_a_drift_matches_a_bank_of_kalman_filters(engine, rate):
    rng = np.random.default_rng(7)
    values = np.cumsum(rate * rng.normal(size=2500)) + rng.normal(size=2500)
    priors = {"x": {"normal": [0, 10], "drift": rate}, "s": {"loguniform": [0.3, 10]}}
    found = estimator("x", priors, sigma="s", interval=1.0, engine=engine)
    for value in values:
        found.tell({}, value)
    s = np.linspace(0.3, 2, 500)
    log_evidences = kalman(values, [0] + [1] * 2499, 0, 10, s, rate)[2]
    mean, sd, *_ = quadrature(s, log_evidences - np.log(s))
    assert written(found, "s").mean == pytest.approx(mean, abs=0.6 * sd)
    assert 0.85 * sd < written(found, "s").sd < 1.35 * sd  # the bank errs on the wide side
    assert list(found.estimate().models["m"].parameters) == ["x", "s"]


@pytest.mark.parametrize("steady", [0, 1])
def test_the_difference_of_two_drifting_parameters_is_never_learnt_from_their_sum(steady):
    priors = {name: {"normal": [0, 1], "drift": 0.5} for name in "ab"}
    priors |= {"s": {"loguniform": [0.5, 2]}} if steady else {}
    found = estimator("a + b", priors, sigma="s" if steady else 1.0, interval=1.0)
    rng = np.random.default_rng(8)
    for value in np.cumsum(0.5**0.5 * rng.normal(size=3000)) + rng.normal(size=3000):
        found.tell({}, value)
    assert written(found, "a").sd == pytest.approx(np.sqrt((1 + 0.25 * 3000) / 2), rel=0.1)
