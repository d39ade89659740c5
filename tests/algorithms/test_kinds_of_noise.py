"""Noise beyond the three plain kinds: against exact posteriors, and under all the usual checks."""

import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms import ConfigError, Estimator, MeasurementError
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws
from support.streams import (
    belief,
    closed_loop,
    estimator,
    evidence,
    quadrature,
    sds_off,
    table,
    warnings,
)

OWN = "support.likelihoods:"
T = {"t": {"min": 0.0, "max": 6.0}}
CHANCE = {"p": {"uniform": [0, 1]}}
BLOBS = {"g": {"centre": [0.0, 1.0], "sigma": 0.5}, "e": {"centre": [1.5, 0.0], "sigma": 0.7}}
WAVE = "0.5 - 0.4*exp(-t/8)*cos(w*t)"


def oscillation(kind, **w):
    priors = {"w": {"uniform": [2, 4], **w}}
    learnt = {"k": {"loguniform": [0.03, 0.3]}}
    other = {"q": {"loguniform": [0.3, 3]}}
    formula, more, keys = {
        "multinomial": (
            {"g": f"0.9*({WAVE})", "e": f"0.9 - 0.9*({WAVE})", "f": "0.1"},
            {},
            {"noise": "multinomial", "shots": 40},
        ),
        "mixture": (WAVE, {}, {"noise": "mixture", "blobs": BLOBS}),
        "own class": (WAVE, learnt, {"noise": OWN + "Student", "sigma": "k"}),
        "own counts": (f"100*({WAVE})", {}, {"noise": OWN + "Bunched"}),
        "formula": (WAVE, learnt, {"noise": "gaussian", "sigma": "0.02 + k*mean"}),
        "by channel": (
            {"a": WAVE, "b": f"10*({WAVE})"},
            learnt | other,
            {"noise": "gaussian", "sigma": {"a": "k", "b": "q"}},
        ),
        "complex": ("exp(1j*w*t - t/8)", learnt, {"noise": "gaussian", "sigma": "k"}),
    }[kind]
    return table(formula, priors | more, settings=T, target=["w"], interval=1.0, **keys)


kinds = pytest.mark.parametrize(
    "kind",
    ["multinomial", "mixture", "own class", "own counts", "formula", "by channel", "complex"],
)


def assert_exact(found, name, grid, log_density, nats=0.05):
    mean, sd, *_, log_evidence = quadrature(grid, log_density)
    summary = belief(found, name).as_written or belief(found, name)
    assert summary.mean == pytest.approx(mean, abs=0.1 * sd)
    assert summary.sd == pytest.approx(sd, rel=0.07)
    assert evidence(found) == pytest.approx(log_evidence, abs=nats)


def test_multinomial_counts_have_their_exact_posterior_and_evidence():
    found = estimator(
        {"a": "p**2", "b": "2*p*(1 - p)", "c": "(1 - p)**2"}, CHANCE, noise="multinomial"
    )
    counts, p = np.array([[3, 9, 8], [0, 1, 4], [5, 20, 15]]), np.linspace(1e-4, 1 - 1e-4, 4000)
    for row in counts:
        found.tell({}, dict(zip("abc", row, strict=True)))
    chances = np.c_[p**2, 2 * p * (1 - p), (1 - p) ** 2]
    assert_exact(found, "p", p, sum(stats.multinomial.logpmf(x, x.sum(), chances) for x in counts))


def test_analog_shots_have_their_exact_posterior_and_evidence():
    found = estimator("p", CHANCE, noise="mixture", blobs=BLOBS)
    system, p = SimulatedSystem(found.config, truth={"p": 0.3}), np.linspace(0, 1, 2000)
    shots = np.array([[*system.measure({}).value.values()] for _ in range(300)])
    found.tell({}, shots[:, 0] + 1j * shots[:, 1])
    g, e = (stats.norm.pdf(shots, x["centre"], x["sigma"]).prod(axis=1) for x in BLOBS.values())
    assert_exact(found, "p", p, np.log(np.outer(1 - p, g) + np.outer(p, e)).sum(axis=1))


def test_an_own_likelihood_has_its_exact_posterior_and_evidence():
    found = estimator("x", {"x": {"uniform": [-3, 3]}}, noise=OWN + "Student", sigma=0.5)
    values, x = np.random.default_rng(0).standard_t(4, 60) / 2 + 1, np.linspace(-3, 3, 4000)
    for value in values:
        found.tell({}, value)
    assert_exact(found, "x", x, stats.t.logpdf(values[:, None], 4, x, 0.5).sum(axis=0) - np.log(6))


def test_a_sigma_that_grows_with_the_mean_has_its_exact_posterior_and_evidence():
    found = estimator(
        "a*t", {"a": {"uniform": [0.5, 3]}}, noise="gaussian", sigma="0.1 + mean/2", settings=T
    )
    t, a = np.linspace(0, 6, 80), np.linspace(0.5, 3, 4000)[:, None]
    values = np.random.default_rng(0).normal(1.5 * t, 0.1 + 0.75 * t)
    found.tell({"t": t}, values)
    exact = stats.norm.logpdf(values, a * t, 0.1 + a * t / 2).sum(axis=1) - np.log(2.5)
    assert_exact(found, "a", a[:, 0], exact)


def test_each_channel_has_its_own_sigma_stated_or_learnt():
    priors = {"x": {"normal": [0, 50]}, "y": {"normal": [0, 50]}, "s": {"loguniform": [0.1, 10]}}
    found = estimator({"u": "x", "v": "y"}, priors, noise="gaussian", sigma={"u": 0.01, "v": "s"})
    noise = np.random.default_rng(0).normal(size=(2, 100)) * [[0.01], [3]]
    found.tell({}, dict(zip("uv", noise, strict=True)))
    assert belief(found, "x").sd == pytest.approx(0.001, rel=0.05)
    assert belief(found, "s").mean == pytest.approx(noise[1].std(), rel=0.03)


def test_a_parameter_named_mean_wins_in_sigma():
    found = estimator(
        "x", {"x": {"normal": [0, 50]}, "mean": {"fixed": 2.0}}, noise="gaussian", sigma="mean/2"
    )
    found.tell({}, [7.0] * 4)
    assert belief(found, "x").sd == pytest.approx(0.5, rel=0.02)


@kinds
def test_designs_find_the_truth_and_a_restored_belief_carries_on(kind):
    found, system = closed_loop(oscillation(kind), 150)
    assert sds_off(found, "w", system.truth["w"]) < 3.5
    assert belief(found, "w").sd < 0.06
    assert not warnings(found) - {"at_edge"}
    assert Estimator.restore(found.config, found.snapshot()).ask() == found.ask()


@kinds
def test_a_declared_drift_is_tracked(kind):
    found, system = closed_loop(oscillation(kind, drift=0.003), 250, seed=1)
    assert sds_off(found, "w", system.truth["w"]) < 3.5
    assert not warnings(found) - {"at_edge"}


@kinds
def test_an_undeclared_drift_is_found(kind):
    steps, rate = (1200, 0.008) if kind == "mixture" else (350, 0.015)
    flaws = Flaws(drift={"w": rate})
    found, system = closed_loop(oscillation(kind), steps, truth={"w": 3.0}, flaws=flaws)
    health = found.estimate().health
    assert ("drift", "w") in [(each.cause, each.parameter) for each in health.allowances]
    assert warnings(found) & {"moving", "poor_fit"}
    assert sds_off(found, "w", system.truth["w"]) < (6 if kind == "mixture" else 4)


def test_excess_scatter_in_multinomial_counts_is_measured_on_the_free_outcomes():
    found, rng = (
        estimator({"g": "1 - p", "e": "p"}, CHANCE, noise="multinomial"),
        np.random.default_rng(0),
    )
    for count in 2 * rng.binomial(50, 0.4, 400):  # twice the variance of 100 shots
        found.tell({}, {"g": 100 - count, "e": count})
    assert found.estimate().health.fit == pytest.approx(2, rel=0.15)
    assert belief(found, "p").sd == pytest.approx((0.24 / 50 / 400) ** 0.5, rel=0.15)


def test_binomial_channels_that_add_up_to_one_are_pointed_to_multinomial():
    stream = {"noise": "binomial", "shots": 10}
    assert "multinomial" in estimator({"g": "1 - p", "e": "p"}, CHANCE, **stream).advice()[0]
    assert estimator({"g": "p/2", "e": "p"}, CHANCE, **stream).advice() == []


@pytest.mark.parametrize(
    ("formula", "stream", "message"),
    [
        ({"g": "p", "e": "p"}, {"noise": "multinomial"}, "add up to 1"),
        ("p", {"noise": "multinomial"}, "each outcome"),
        ("p", {"noise": "mixture"}, "two blobs"),
        ("p", {"noise": "poisson", "blobs": BLOBS}, "two blobs"),
        ("p", {"noise": "mixture", "blobs": BLOBS | {"f": BLOBS["g"]}}, "multinomial"),
        ({"g": "1 - p", "e": "p"}, {"noise": "mixture", "blobs": BLOBS}, "one formula"),
        ("p", {"noise": OWN + "Absent"}, "cannot load"),
        ("p", {"noise": OWN + "Unfinished"}, "needs the methods"),
        ("p", {"noise": OWN + "Biased"}, "do not average"),
        ("p", {"noise": OWN + "TooNarrow"}, "not that of its draws"),
        ("p", {"noise": "gaussian", "sigma": "0.1 + q*mean"}, "sigma: unknown name 'q'"),
        ("p", {"noise": "gaussian", "sigma": "0*mean"}, "sigma is 0"),
        ({"u": "p", "v": "p"}, {"noise": "gaussian", "sigma": {"u": 1.0}}, "channels u, v"),
        ("p", {"noise": "gaussian", "sigma": "mean", "engine": "ars"}, "depends on the mean"),
    ],
)
def test_a_config_that_cannot_work_says_why(formula, stream, message):
    with pytest.raises(ConfigError, match=message):
        estimator(formula, CHANCE, **stream)


@pytest.mark.parametrize(
    ("value", "shots", "message"),
    [([0, 0], None, "at least one"), ([3, 4], 10, "add up to 7"), ([1.5, 2], None, "whole count")],
)
def test_counts_that_cannot_be_are_refused(value, shots, message):
    found = estimator({"g": "1 - p", "e": "p"}, CHANCE, noise="multinomial")
    with pytest.raises(MeasurementError, match=message):
        found.tell({}, dict(zip("ge", value, strict=True)), shots=shots)
