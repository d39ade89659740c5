"""Sweeps with many unknowns end at their least-squares fit, within a bounded amount of work."""

import numpy as np
import pytest
from scipy import optimize

from nextshot.algorithms import InputError, tuning
from support.streams import belief, estimator, warnings

X = np.linspace(0, 100, 300)
TRUTH = np.array([0.2, 18, 1.0, 37, 0.6, 44, 0.9, 61, 0.5, 83, 1.2])
NAMES = ["c", *(f"{name}{k}" for k in range(1, 6) for name in "fa")]


def curve(values):
    return values[0] + values[2::2] @ (1 / (1 + ((X - values[1::2, None]) / 1.5) ** 2))


def lines(count=5, **stream):
    """Every line may be anywhere."""
    priors = {"c": {"normal": [0, 1]}}
    for k in range(1, count + 1):
        priors |= {f"f{k}": {"uniform": [0, 100]}, f"a{k}": {"uniform": [0, 3]}}
    terms = [f"a{k}/(1 + ((x - f{k})/1.5)**2)" for k in range(1, count + 1)]
    ascending = [f"f{k} < f{k + 1}" for k in range(1, count)]
    stream = {"sigma": 0.03, "settings": {"x": {"min": 0, "max": 100}}, **stream}
    return estimator(" + ".join(["c", *terms]), priors, ascending, **stream)


def sweep(found, y, order):
    rows = {"up": np.arange(X.size), "down": np.arange(X.size)[::-1]}
    rows["shuffled"] = np.random.default_rng(0).permutation(X.size)
    for index in rows.get(order, [slice(None)]):
        found.tell({"x": X[index]}, y[index])
    return found


def work(found):
    return found.belief.segment.leader.engine.work


@pytest.mark.parametrize("order", ["up", "down", "shuffled", "one trace"])
def test_five_lines_are_found_in_any_order_of_the_rows_and_past_a_glitch(order):
    y = curve(TRUTH) + 0.03 * np.random.default_rng(1).normal(size=X.size)
    good = np.arange(X.size) != 220
    fit = optimize.least_squares(lambda values: (curve(values) - y)[good] / 0.03, TRUTH)
    sds = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    found = sweep(lines(), np.where(good, y, -40.0), order)
    for name, mean, sd in zip(NAMES, fit.x, sds, strict=True):
        assert belief(found, name).mean == pytest.approx(mean, abs=0.2 * sd)
        assert belief(found, name).sd == pytest.approx(sd, rel=0.1)
    assert (warnings(found), found.estimate().health.outliers) == (set(), 1)
    assert work(found) < 3 * (tuning.WORK_AT_START + X.size * tuning.WORK_PER_ROW)


@pytest.mark.parametrize("order", ["up", "shuffled"])
def test_a_model_that_cannot_fit_says_so_at_no_great_cost(order):
    y = curve(TRUTH) + 0.002 * np.random.default_rng(2).normal(size=X.size)
    found = sweep(lines(2, sigma=0.002), y, order)
    assert "poor_fit" in warnings(found)
    assert work(found) < 4 * (tuning.WORK_AT_START + X.size * tuning.WORK_PER_ROW)


def test_an_engine_without_work_to_spend_says_so_and_its_estimate_catches_up(monkeypatch):
    monkeypatch.setattr(tuning, "WORK_AT_START", -10.0)
    found = sweep(lines(), curve(TRUTH), "up")
    before = found.snapshot()
    assert "unsolved" in {each.code for each in found.interim_estimate().health.warnings}
    assert warnings(found) == set()
    assert belief(found, "f3").mean == pytest.approx(44, abs=0.02)
    assert found.snapshot() == before


def test_joint_draws_have_the_exact_covariance_and_change_nothing():
    priors = {name: {"normal": [0, 10]} for name in "ab"}
    found = estimator(
        "a + b*x", priors, derived={"end": "a + 100*b"}, settings={"x": {"min": 0, "max": 100}}
    )
    found.tell({"x": X}, 1 + 2 * X)
    before, draws, basis = found.snapshot(), found.sample(20_000), np.c_[X**0, X]
    exact = np.linalg.inv(basis.T @ basis + np.eye(2) / 100)
    np.testing.assert_allclose(np.cov(draws["a"], draws["b"]), exact, rtol=0.05)
    np.testing.assert_allclose(draws["end"], draws["a"] + 100 * draws["b"])
    assert found.snapshot() == before
    for wrong in [(0,), (2.5,), (10, "other")]:
        with pytest.raises(InputError, match=r"whole number|no model 'other'"):
            found.sample(*wrong)
