"""Where the formula is linear, the audit's Bayes factors and posteriors have closed forms."""

import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.audit.flaws import MissingTerm, SlowNoise, Walk
from nextshot.algorithms.audit.problem import Additions
from support.streams import estimator, kalman

LEVEL = {"x": {"normal": [0, 5]}}
T = {"t": {"min": -1, "max": 1}}


def audit_of(values, formula="x", places=None, **stream):
    found = estimator(formula, LEVEL, interval=1.0, outliers=0, **stream)
    for index, value in enumerate(values):
        found.tell({} if places is None else {"t": places[index]}, float(value))
    found.estimate()
    return found._verdict(quick=False).audit


def against_the_config(audit, flaw, size):
    """The log Bayes factor, and the mean and sd of x, for noise as stated."""
    plain, flawed = (
        audit._problem.fit(each, scale=1 / audit.view.dispersion)
        for each in (Additions(), flaw.additions(np.array([size])))
    )
    means, covariances = flawed.posteriors()
    mean, sd = 5 * (audit.view.point[0] + means[0, 0]), 5 * np.sqrt(covariances[0, 0, 0])
    return (flawed.log_evidences - plain.log_evidences).item(), mean, sd


@pytest.mark.parametrize(("count", "rate", "nats"), [(200, 0.03, 1e-3), (1500, 0.003, 0.1)])
def test_a_walk_has_the_evidence_and_the_posterior_of_a_kalman_filter(count, rate, nats):
    values = np.random.default_rng(0).normal(size=count)
    audit, gaps = audit_of(values), [0] + [1] * (count - 1)
    mean, sd, evidence = kalman(values, gaps, 0, 5, 1, rate)
    factor = evidence - kalman(values, gaps, 0, 5, 1, 0)[2]
    found = against_the_config(audit, Walk(audit.scene, 0), rate)
    assert found == (
        pytest.approx(factor, abs=nats),
        pytest.approx(mean, abs=0.02 * sd),
        pytest.approx(sd, rel=0.01),
    )


def test_readings_that_were_pooled_long_ago_still_show_a_slow_drift():
    count, rate = 5000, 4e-4
    values = np.random.default_rng(1).normal(size=count) + np.linspace(0, 0.08, count)
    audit, gaps = audit_of(values, window=256), [0] + [1] * (count - 1)
    assert len(audit.scene.bins.rows) < 400
    mean, sd, evidence = kalman(values, gaps, 0, 5, 1, rate)
    factor, *posterior = against_the_config(audit, Walk(audit.scene, 0), rate)
    assert factor == pytest.approx(evidence - kalman(values, gaps, 0, 5, 1, 0)[2], abs=0.05)
    assert posterior == [pytest.approx(mean, abs=0.05 * sd), pytest.approx(sd, rel=0.02)]


def dense(values, slopes, added):
    """As `against_the_config`, for noise with this much more covariance."""
    plain = np.eye(len(values)) + 25 * np.outer(slopes, slopes)
    logs = [stats.multivariate_normal(cov=each).logpdf(values) for each in (plain + added, plain)]
    gain = 25 * np.linalg.solve(plain + added, slopes)
    return logs[0] - logs[1], gain @ values, np.sqrt(25 - 25 * gain @ slopes)


def test_slow_noise_gives_generalised_least_squares():
    values, each = np.random.default_rng(2).normal(size=120), np.arange(120)
    audit = audit_of(values)
    exact = dense(values, np.ones(120), 0.49 * np.exp(-np.abs(each[:, None] - each) / 6))
    found = against_the_config(audit, SlowNoise(audit.scene, 0, 6.0), 0.7)
    assert found == pytest.approx(exact, abs=1e-3)


def test_a_missing_background_gives_the_fit_with_one_more_parameter():
    rng = np.random.default_rng(3)
    places = rng.uniform(0, 1, 100)
    values = 2 * places + 0.3 + rng.normal(size=100)
    audit = audit_of(values, "x*t", places, settings=T)
    columns = audit.view.columns
    column = columns.loadings + [term.kind for term in columns.terms].index("background")
    found = against_the_config(audit, MissingTerm(audit.scene, column, 1.0, 1), 0.5)
    assert found == pytest.approx(dense(values, places, np.full((100, 100), 0.25)), abs=1e-3)
