import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.ars import SamplingError
from nextshot.algorithms.ars.table import tabulate

LEVELS = np.array([1e-6, 0.025, 0.5, 0.975])


def test_a_skewed_density_keeps_its_quantiles_and_integral():
    exact = stats.gamma(3)
    table, log_total = tabulate(lambda x: exact.logpdf(x) + 7, np.linspace(0, 200, 5))
    assert table.quantiles(LEVELS) == pytest.approx(exact.ppf(LEVELS), rel=5e-3)
    assert log_total == pytest.approx(7, abs=1e-3)


def test_a_step_is_found():
    table, log_total = tabulate(lambda x: np.where(x < 0.3, 0.0, -np.inf), np.linspace(0, 1, 3))
    assert table.quantiles(LEVELS) == pytest.approx(0.3 * LEVELS)
    assert log_total == pytest.approx(np.log(0.3))


def test_as_a_prior_it_is_integrated_and_drawn_from_deep_in_its_tail():
    table, _ = tabulate(lambda x: -x, np.linspace(0, 3000, 3001))
    low, high = np.full(3000, 2000.5), np.full(3000, 2004.2)
    assert table.log_mass(low[:1], high[:1]) == pytest.approx(-2000.5 + np.log(1 - np.exp(-3.7)))
    x = table.draw(low, high, np.random.default_rng(0))
    assert stats.kstest(x, stats.truncexpon(3.7, 2000.5).cdf).pvalue > 0.01


def test_more_peaks_than_it_can_hold_is_an_error():
    with pytest.raises(SamplingError, match="more peaks"):
        tabulate(lambda x: 3 * np.sin(1e6 * x), np.linspace(0, 1, 3))
