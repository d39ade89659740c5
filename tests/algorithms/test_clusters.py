import numpy as np
import pytest

from nextshot.algorithms.clusters import find_clusters, one_cluster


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


@pytest.mark.parametrize("seed", range(20))
def test_copies_of_two_points_that_differ_in_one_coordinate_still_have_a_factor(seed):
    rng = np.random.default_rng(seed)
    points = (rng.normal(size=4) + 1e-4 * rng.normal(size=(2, 4)))[rng.integers(2, size=400)]
    points[:, 2] += 0.05 * rng.normal(size=400)
    for cluster in find_clusters(points, rng.integers(1, 9, 400).astype(float)):
        assert (cluster.root.diagonal() > 0).all()
