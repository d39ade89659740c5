import numpy as np
import pytest

from nextshot.algorithms.ars import Gaussian, Nonlinearity, Observed, Potential
from nextshot.algorithms.ars.partition import find_partition, simple_estimates


def potential_of(*pairs):
    return Potential([Observed(Nonlinearity(text), y, Gaussian(1.0)) for text, y in pairs])


def test_the_pieces_end_at_turning_points_and_inflections():
    partition = find_partition(potential_of(("x**3 - 3*x", 0.0)), -np.inf, np.inf)
    wide = np.diff(partition.edges) > 1e-5
    assert partition.edges[1:][wide] == pytest.approx([-1, 0, 1, np.inf], abs=1e-5)
    assert partition.direction[wide, 0].tolist() == [1, -1, -1, 1]
    assert partition.curvature[wide, 0].tolist() == [-1, -1, 1, 1]


def test_the_pieces_suit_every_formula_at_once():
    partition = find_partition(potential_of(("sin(x)", 0.0), ("abs(x - 1)", 0.0)), 0.1, 4.0)
    wide = np.diff(partition.edges) > 1e-5
    assert partition.edges[1:][wide] == pytest.approx([1, np.pi / 2, np.pi, 4], abs=1e-5)


def test_a_formula_with_endless_wiggles_gets_a_bounded_partition():
    partition = find_partition(potential_of(("sin(x)", 0.0)), -np.inf, np.inf, max_pieces=50)
    assert len(partition.edges) <= 51


def test_simple_estimates_are_roots_or_else_the_nearer_end():
    potential = potential_of(("log(x)", 70.0), ("x**2", 9.0), ("x**2", -1.0), ("exp(-x)", -0.1))
    partition = find_partition(potential, 0.0, np.inf)
    assert partition.edges.tolist() == [0, np.inf]
    assert simple_estimates(potential, partition)[0] == pytest.approx([np.exp(70), 3, 0, np.inf])


def test_each_piece_has_its_own_simple_estimate():
    potential = potential_of(("x**2", 4.0), ("arctan(x)", -2.0))
    estimates = simple_estimates(potential, find_partition(potential, -np.inf, np.inf))
    assert estimates.tolist() == [[-2, -np.inf], [2, 0]]
