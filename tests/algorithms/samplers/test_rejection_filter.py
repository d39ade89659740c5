import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import normal_nodes, usual_count
from nextshot.algorithms.samplers import rejection_filter as filtering

PRIOR = Gaussian(np.array([1.0, -2.0]), np.array([[2.0, 0.0], [0.5, 1.0]]))
SEES = np.array([1.0, 1.0])


def reading(value, sigma):
    """A linear reading's log likelihood, and the exact mean, covariance and log evidence."""
    covariance = PRIOR.factor @ PRIOR.factor.T
    variance = SEES @ covariance @ SEES + sigma**2
    gain = covariance @ SEES / variance
    exact = (
        PRIOR.mean + gain * (value - SEES @ PRIOR.mean),
        covariance - variance * np.outer(gain, gain),
        stats.norm.logpdf(value, SEES @ PRIOR.mean, variance**0.5),
    )
    return (lambda points: stats.norm.logpdf(value, SEES @ points, sigma)), exact


def assert_exact(update, exact, within):
    mean, covariance, log_evidence = exact
    white = Gaussian(mean, np.linalg.cholesky(covariance))
    relative = np.linalg.solve(white.factor, update.belief.factor)
    assert white.whiten(update.belief.mean[:, None]).ravel() == pytest.approx([0, 0], abs=within)
    assert relative @ relative.T == pytest.approx(np.eye(2), abs=within)
    assert update.log_evidence == pytest.approx(log_evidence, abs=within)


@pytest.mark.parametrize("sigma", [4.0, 1e-3])
def test_the_accept_reject_form_is_the_kalman_update(sigma):
    log_likelihood, exact = reading(0.5, sigma)
    update = filtering.accept_reject(PRIOR, log_likelihood, np.random.default_rng(0), draws=100_000)
    assert_exact(update, exact, within=0.05)
    assert 0.2 < update.share < 1


def test_the_weighted_form_is_the_kalman_update():
    log_likelihood, exact = reading(0.5, 6.0)
    nodes = normal_nodes(2, usual_count(2), 1.4)
    assert_exact(
        filtering.reweight(PRIOR, nodes, log_likelihood(PRIOR.place(nodes.points))), exact, 0.02
    )


@pytest.mark.parametrize("sigma", [0.5, 1e-5])
def test_tempering_takes_in_a_sharp_reading_far_from_the_mean(sigma):
    log_likelihood, exact = reading(9.0, sigma)
    assert_exact(filtering.temper(PRIOR, log_likelihood, normal_nodes(2, 128, 1.4)), exact, 0.01)


def test_too_few_accepted_widens_the_belief():
    rng, (log_likelihood, _) = np.random.default_rng(0), reading(0.5, 4.0)
    update = filtering.accept_reject(
        PRIOR, log_likelihood, rng, draws=100, kappa=1e9, recovery=0.21
    )
    assert update.share == 0
    assert update.belief.mean == pytest.approx(PRIOR.mean)
    assert update.belief.factor == pytest.approx(1.1 * PRIOR.factor)


def test_batches_merge_by_adding():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(2, 50)), rng.random(50)
    merged = filtering.moments(points[:, :20], weights[:20]) + filtering.moments(
        points[:, 20:], weights[20:]
    )
    fitted = filtering.refit(Gaussian.standard(2), merged)
    assert fitted.mean == pytest.approx(np.average(points, axis=1, weights=weights))
    assert fitted.factor @ fitted.factor.T == pytest.approx(
        np.cov(points, aweights=weights, ddof=0)
    )


def test_draws_are_held_one_batch_at_a_time():
    sizes, (log_likelihood, _) = [], reading(0.5, 9.0)

    def recording(points):
        sizes.append(points.shape[1])
        return log_likelihood(points)

    filtering.accept_reject(PRIOR, recording, np.random.default_rng(0), draws=50_000)
    filtering.reweight_many(
        PRIOR, recording, np.random.default_rng(0), normal_nodes(2, 512), 50_000
    )
    assert max(sizes) == filtering.BATCH
    assert sum(sizes) > 100_000


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5, 8, 20])
def test_nodes_have_the_moments_of_a_normal(dimension):
    nodes = normal_nodes(dimension, usual_count(dimension), 1.4)
    points, weights = nodes.points, nodes.weights
    assert weights.sum() == pytest.approx(1)
    assert points @ weights == pytest.approx(np.zeros(dimension), abs=1e-12)
    assert (points * weights) @ points.T == pytest.approx(np.eye(dimension), abs=1e-12)
    assert np.square(points).sum(axis=0) ** 2 @ weights == pytest.approx(
        dimension * (dimension + 2)
    )
    if dimension <= 5:
        assert points**4 @ weights == pytest.approx(np.full(dimension, 3))
