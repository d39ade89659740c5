import numpy as np
import pytest
from scipy.stats import qmc

from nextshot.algorithms.numerics.sobol import sobol_points


@pytest.mark.parametrize("dimension", [2, 3, 7, 18, 37, 38])
def test_the_points_are_scipys(dimension):
    expected = qmc.Sobol(dimension, seed=0).random_base2(12)
    assert np.array_equal(sobol_points(dimension, 12), expected)
