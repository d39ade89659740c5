import itertools

import numpy as np
import pytest

from nextshot.algorithms.checks.revisits import revisited, swept
from nextshot.algorithms.config import SettingConfig

SETTINGS = {"b": SettingConfig(min=-1, max=1), "f": SettingConfig(min=5e9, max=5e9 + 100)}
RASTER = np.array(list(itertools.product(np.linspace(-1, 1, 9), 5e9 + np.linspace(0, 100, 21))))


@pytest.mark.parametrize("start", [30, 50, 105, 170])
@pytest.mark.parametrize("rows", [RASTER, RASTER[::-1]])
def test_no_part_of_a_raster_goes_back_over_earlier_settings(rows, start):
    assert not revisited(SETTINGS, rows[:start], rows[start : start + 10])


def test_a_second_pass_and_a_shuffled_order_do():
    shuffled = np.random.default_rng(0).permutation(RASTER)
    assert revisited(SETTINGS, RASTER, RASTER[:10])
    assert revisited(SETTINGS, shuffled[:60], shuffled[60:70])
    assert revisited(SETTINGS, RASTER[:21], RASTER[:21])


def test_rows_in_order_are_a_sweep_and_shuffled_or_dwelling_ones_are_not():
    assert swept(np.vstack([RASTER, RASTER]))
    assert not swept(np.random.default_rng(0).permutation(RASTER))
    assert not swept(np.tile(RASTER[[3, 40]], (50, 1)))
