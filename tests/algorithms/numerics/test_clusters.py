import numpy as np
import pytest

from nextshot.algorithms.numerics.clusters import find_clusters, one_cluster


def test_a_gaussian_stays_whole():
    points = np.random.default_rng(0).normal(size=(800, 3)) @ [[1, 2, 0], [0, 1, 5], [0, 0, 1]]
    [cluster] = find_clusters(points, np.ones(800))
    np.testing.assert_allclose(cluster.root @ cluster.root.T, np.cov(points.T, ddof=0))


@pytest.mark.parametrize("units", [(1, 1), (1e9, 1e-12)])
def test_each_tooth_of_a_comb_is_a_cluster_in_any_units(units):
    rng = np.random.default_rng(1)
    teeth = rng.integers(12, size=900)
    points = (rng.normal(size=(900, 2)) * [0.001, 1] + np.outer(teeth, [1, 0])) * units
    clusters = find_clusters(points, np.ones(900))
    assert all(len(set(teeth[cluster.members])) == 1 for cluster in clusters)
    assert len(clusters) <= 14


def test_points_on_a_line_or_in_one_place_still_have_a_density():
    x = np.linspace(0, 1, 50)
    cluster = one_cluster(np.column_stack([x, 2 * x, 0 * x + 5e9]), np.ones(50), np.arange(50))
    assert (cluster.root.diagonal() > 0).all()
