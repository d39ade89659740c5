import numpy as np
import pytest

from nextshot.algorithms.numerics.coreset import coreset_weights

X = np.linspace(-1, 1, 2000)


def terms(points):
    """Of a line's log likelihood, in which a few rows say far more than the rest."""
    weights = np.where(np.arange(X.size) % 400 == 0, 1e4, 1.0)
    return -weights[:, None] * np.square(np.sin(9 * X)[:, None] - np.c_[X**0, X].dot(points))


@pytest.mark.parametrize("keep", [60, 1000])
def test_a_coreset_adds_up_like_the_whole_at_points_that_it_was_not_shown(keep):
    rng = np.random.default_rng(0)
    weights = coreset_weights(terms(rng.normal(size=(2, 30))), keep, rng)
    assert weights.min() == 0
    assert 0.8 * keep <= np.count_nonzero(weights) <= keep
    unseen = terms(10 * rng.normal(size=(2, 20)))
    np.testing.assert_allclose(weights.dot(unseen), unseen.sum(axis=0), rtol=1e-8)


def test_terms_that_say_nothing_are_thinned_evenly():
    weights = coreset_weights(np.zeros((100, 5)), 50, np.random.default_rng(0))
    assert weights.sum() == pytest.approx(100, abs=2.01)
