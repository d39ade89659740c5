import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.ars import Gaussian, Laplace, LogUniform, NormalMixture, Uniform
from nextshot.algorithms.errors import InputError


def draws(prior, low, high, count=4000):
    return prior.draw(np.full(count, low), np.full(count, high), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("low", "high"), [(-1.0, 2.0), (60.0, 60.1), (-np.inf, -300.0), (1000.0, np.inf)]
)
def test_a_truncated_normal_is_accurate_far_in_its_tails(low, high):
    prior, exact = NormalMixture(0.0, 1.0), stats.truncnorm(low, high)
    x = draws(prior, low, high)
    assert stats.kstest(x, exact.cdf).pvalue > 0.01
    log_mass = stats.norm.logpdf(x[0]) - exact.logpdf(x[0])
    assert prior.log_mass(np.array([low]), np.array([high])) == pytest.approx(log_mass, abs=1e-6)


def test_a_sliver_keeps_its_mass():
    low, high = np.array([3.0]), np.array([3.0 + 2.0**-45])
    expected = stats.norm.logpdf(3.0) - 45 * np.log(2)
    assert NormalMixture(0.0, 1.0).log_mass(low, high) == pytest.approx(expected, abs=1e-9)


def test_a_mixture_is_drawn_by_the_weights_that_its_parts_have_in_the_interval():
    # Forty sds from both parts, which differ only by their weights.
    x = draws(NormalMixture([-41.0, 41.0], 1.0, np.log([1, 3])), -1.0, 1.0)
    assert np.mean(x > 0) == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [(Uniform(1, 9), stats.uniform(1, 8)), (LogUniform(1e-3, 1e3), stats.loguniform(1e-3, 1e3))],
)
def test_bounded_priors_follow_their_distribution(prior, exact):
    mass = exact.cdf(7) - exact.cdf(2)
    assert np.exp(prior.log_mass(np.array([2.0]), np.array([7.0]))) == pytest.approx(mass)
    levels = (exact.cdf(draws(prior, 2.0, 7.0)) - exact.cdf(2)) / mass
    assert stats.kstest(levels, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: Uniform(1, 1),
        lambda: LogUniform(0, 1),
        lambda: NormalMixture(0, 0),
        lambda: Gaussian(np.array([1.0, -1.0])),
        lambda: Laplace(np.nan),
    ],
)
def test_a_density_with_no_width_is_refused(make):
    with pytest.raises(InputError):
        make()
