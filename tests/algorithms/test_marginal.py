from fractions import Fraction
from math import log, pi

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from nextshot.algorithms.marginal import marginalize


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.3 * np.eye(size)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 25),
    k=st.integers(0, 7),
    noise=st.sampled_from(["one", "by point", "by particle", "by both", "correlated"]),
)
def test_equals_the_dense_formula_of_section_4(seed, n, k, noise):
    rng, m = np.random.default_rng(seed), 3
    y, h, a = rng.normal(size=n), rng.normal(size=(m, n)), rng.normal(size=(k, m, n))
    mean, prior = rng.normal(size=(m, k)), random_covariance(rng, k)
    if noise == "correlated":
        noises = [random_covariance(rng, n)] * m
        result = marginalize(y, h, a, mean, prior, covariance=noises[0])
    else:
        shape = {"one": (), "by point": (n,), "by particle": (m, 1), "by both": (m, n)}[noise]
        variance = rng.uniform(0.01, 3, shape)
        noises = [np.diag(row) for row in np.broadcast_to(variance, (m, n))]
        result = marginalize(y, h, a, mean, prior, variance=variance)

    for i in range(m):
        matrix = a[:, i].T
        centre, dense = h[i] + matrix @ mean[i], noises[i] + matrix @ prior @ matrix.T
        gain = prior @ matrix.T @ np.linalg.inv(dense)
        assert result.log_likelihood[i] == pytest.approx(
            multivariate_normal.logpdf(y, centre, dense)
        )
        np.testing.assert_allclose(result.mean[i], mean[i] + gain @ (y - centre), atol=1e-7)
        np.testing.assert_allclose(result.covariance[i], prior - gain @ matrix @ prior, atol=1e-7)


def exact_log_likelihood(y, columns, variance):
    """The dense formula with a unit prior, by elimination in rational arithmetic."""
    exact = np.vectorize(Fraction, otypes=[object])
    a, r = exact(columns), exact(y)
    dense = a.T @ a + np.diag([Fraction(variance)] * len(y))
    total = 0.0
    for i in range(len(y)):
        total -= 0.5 * (log(2 * pi * dense[i, i]) + float(r[i] ** 2 / dense[i, i]))
        ratios = dense[:, i] / dense[i, i]
        dense, r = dense - np.outer(ratios, dense[i]), r - ratios * r[i]
    return total


@pytest.mark.parametrize("sigma", [1.0, 1e-3, 1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize("apart", [1.0, 1e-4, 1e-8, 0.0])
def test_stays_accurate_with_a_huge_signal_and_collinear_columns(sigma, apart):
    t = np.linspace(0, 1, 10)
    columns = np.array([np.ones(10), np.cos(3 * t), np.cos((3 + apart) * t)])
    y = [0.7, -1.1, 0.4] @ columns + sigma * np.random.default_rng(1).normal(size=10)
    result = marginalize(y, 0, columns, np.zeros(3), np.ones(3), variance=sigma**2)
    expected = exact_log_likelihood(y, columns, sigma**2)
    assert result.log_likelihood[0] == pytest.approx(expected, abs=1e-4)


def test_the_difference_of_two_equal_columns_keeps_its_prior():
    x = np.linspace(1, 2, 50)
    result = marginalize(3 * x, 0, [x, x], [0, 0], [4, 4], variance=1e-18)
    assert result.mean[0] == pytest.approx([1.5, 1.5], abs=1e-4)
    assert np.linalg.norm([1, -1] @ result.factor[0]) == pytest.approx(np.sqrt(8), rel=1e-4)
    assert np.linalg.norm([1, 1] @ result.factor[0]) == pytest.approx(
        1e-9 / np.linalg.norm(x), 1e-3
    )


def test_a_batch_equals_its_particles_one_at_a_time():
    # Long enough for several blocks, and with noise levels on both sides of the switch to QR.
    rng = np.random.default_rng(2)
    a = np.cos(rng.uniform(1, 1.001, (2, 60, 1)) * np.linspace(0, 9, 2000))
    y, variance = a[0, 0] + 1, 10 ** rng.uniform(-14, 0, (60, 1))
    batch = marginalize(y, 0, [*a, 1.0], [1, 0, 0], [1, 2, 3], variance=variance)
    for i in range(60):
        one = marginalize(y, 0, [*a[:, i], 1.0], [1, 0, 0], [1, 2, 3], variance=variance[i])
        assert batch.log_likelihood[i] == pytest.approx(one.log_likelihood[0], rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_broken_particle_gets_no_weight_and_spoils_nothing():
    rng = np.random.default_rng(3)
    y, h, a, variance = (
        np.ones(5),
        rng.normal(size=(6, 5)),
        rng.normal(size=(2, 6, 5)),
        np.ones((6, 1)),
    )
    clean = marginalize(y, h, a, [1, 2], [1, 1], variance=variance)
    h[1, 2], a[0, 2, 0], a[1, 3, 4], variance[4], variance[5] = np.nan, np.nan, np.inf, 0, -1
    result = marginalize(y, h, a, [1, 2], [1, 1], variance=variance)
    assert result.log_likelihood.tolist() == [clean.log_likelihood[0], *[-np.inf] * 5]
    assert result.mean[1:].tolist() == [[1, 2]] * 5
    assert np.isfinite(result.draw(rng)[0]).all()


def test_draws_follow_the_conditional_and_carry_its_density():
    rng = np.random.default_rng(4)
    y, a, prior = rng.normal(size=4), rng.normal(size=(3, 4)), random_covariance(rng, 3)
    result = marginalize(y, np.zeros((20000, 1)), a, [1, 2, 3], prior, variance=0.5)
    draws, log_density = result.draw(rng)
    mean, covariance = result.mean[0], result.covariance[0]
    white = (draws - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.04)
    np.testing.assert_allclose(log_density, multivariate_normal.logpdf(draws, mean, covariance))
    np.testing.assert_allclose(result.log_density(draws), log_density)


def test_with_no_linear_parameters_a_draw_is_empty():
    result = marginalize([1.0], [[0.0], [1.0]], [], [], [], variance=1.0)
    draws, log_density = result.draw(np.random.default_rng(0))
    assert draws.shape == (2, 0)
    assert log_density.tolist() == [0, 0]


def test_with_no_data_the_posterior_is_the_prior():
    result = marginalize([], np.zeros((2, 0)), [1.0], [3.0], [4.0], variance=1.0)
    assert result.log_likelihood.tolist() == [0, 0]
    assert (result.mean[0, 0], result.covariance[0, 0, 0]) == (3, 4)


def test_the_noise_must_be_given_once():
    with pytest.raises(ValueError, match="exactly one"):
        marginalize([1.0], 0, [], [], [])
