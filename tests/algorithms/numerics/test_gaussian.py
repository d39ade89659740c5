import numpy as np
import pytest

from nextshot.algorithms.numerics.gaussian import Gaussian, cholesky


def test_a_covariance_that_rounding_made_indefinite_still_has_a_factor():
    direction = np.array([1e-6, 2.0, -3e4])
    covariance = np.outer(direction, direction) - 1e-12 * np.diag(direction**2)
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(covariance)
    factor = cholesky(covariance)
    assert (factor.diagonal() > 0).all()
    assert factor @ factor.T == pytest.approx(covariance, rel=1e-8)


def test_a_fit_keeps_the_width_of_a_very_long_ridge():
    along, across = np.random.default_rng(0).normal(size=(2, 5000))
    points = np.array([along + 1e-10 * across, along])
    fitted = Gaussian.fit(points, np.full(5000, 1 / 5000))
    assert fitted.factor[1, 1] == pytest.approx(1e-10, rel=0.05)
