import numpy as np
import pytest
from scipy import linalg

from nextshot.algorithms.numerics.markov import averaged_chain, integrate


def covariance(keeps, steps):
    """Of one chain, written out."""
    spread = np.linalg.inv(np.eye(len(keeps)) - np.diag(keeps[1:], -1))
    return spread @ np.diag(steps) @ spread.T


@pytest.mark.parametrize("chains", [1, 3])
def test_integrating_chains_out_equals_the_dense_calculation(chains):
    rng, bins, versions = np.random.default_rng(0), 12, 2
    loadings, columns = rng.normal(size=(bins, 4, chains)), rng.normal(size=(bins, 4, 2))
    keeps = rng.uniform(0.2, 1, (versions, bins, chains))
    steps = rng.uniform(0.1, 2, keeps.shape)
    found = integrate(loadings.mT @ loadings, loadings.mT @ columns, keeps, steps)

    design, flat = linalg.block_diag(*loadings), columns.reshape(-1, 2)
    for version in range(versions):
        prior = np.zeros((bins, chains, bins, chains))
        for k in range(chains):
            prior[:, k, :, k] = covariance(keeps[version, :, k], steps[version, :, k])
        prior = prior.reshape(bins * chains, -1)
        noise = np.eye(len(flat)) + design @ prior @ design.T
        left = flat.T @ np.linalg.solve(noise, flat)
        gain = prior @ design.T @ np.linalg.inv(noise)
        end = (prior - gain @ design @ prior)[-chains:, -chains:]
        np.testing.assert_allclose(flat.T @ flat - found.explained[version], left, rtol=1e-6)
        assert found.log_volume[version] == pytest.approx(-np.linalg.slogdet(noise)[1] / 2)
        np.testing.assert_allclose(found.pull[version], (gain @ flat)[-chains:], rtol=1e-6)
        np.testing.assert_allclose(found.root[version] @ found.root[version].T, end, rtol=1e-6)


def test_means_of_a_stationary_chain_have_their_variances_and_neighbouring_covariances():
    counts = np.array([7, 3, 1, 1, 12])
    each = np.arange(counts.sum())
    means = linalg.block_diag(*(np.full((1, count), 1 / count) for count in counts))
    exact = means @ np.exp(-np.abs(each[:, None] - each) / 4.0) @ means.T
    found = covariance(*averaged_chain(4.0, counts * 1.0))
    np.testing.assert_allclose(found.diagonal(), exact.diagonal())
    np.testing.assert_allclose(found.diagonal(1), exact.diagonal(1))
