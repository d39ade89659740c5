import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from nextshot.algorithms.ars import (
    Envelope,
    EnvelopeError,
    Gaussian,
    Laplace,
    Nonlinearity,
    NormalMixture,
    Observed,
    Potential,
    SamplingError,
    Uniform,
    sample,
)


def one(formula, y, noise):
    return Potential([Observed(Nonlinearity(formula), y, noise)])


def assert_follows(draws, grid, density):
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert stats.kstest(np.interp(draws.values, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3
    assert draws.log_evidence == pytest.approx(np.log(cdf[-1]), abs=0.06)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(1, 9), st.floats(0.05, 1), st.floats(-0.3, 0.3), st.booleans())
def test_draws_from_a_bimodal_posterior_match_quadrature(y, width, centre, laplace):
    noise, exact = (Laplace, stats.laplace) if laplace else (Gaussian, stats.norm)
    potential = Potential(
        [
            Observed(Nonlinearity("x**2"), y, noise(width)),
            Observed(Nonlinearity("exp(-abs(x))"), 0.2, noise(0.5)),
        ]
    )
    draws = sample(Envelope(NormalMixture(centre, 2), potential), 3000, np.random.default_rng(1))
    x = np.linspace(-8, 8, 100_001)
    likelihood = exact.pdf(y, x**2, width) * exact.pdf(0.2, np.exp(-abs(x)), 0.5)
    assert 0.2 < np.mean(draws.values > 0) < 0.8
    assert_follows(draws, x, stats.norm.pdf(x, centre, 2) * likelihood)


def test_even_the_first_draw_of_a_loose_envelope_is_exact():
    rng, potential = np.random.default_rng(2), one("x", 1.0, Gaussian(0.5))
    envelopes = (Envelope(NormalMixture(0, 1), potential, support=np.empty(0)) for _ in range(300))
    first = [sample(envelope, 1, rng, batch=1).values[0] for envelope in envelopes]
    assert stats.kstest(first, stats.norm(0.8, 0.2**0.5).cdf).pvalue > 0.01


def test_successive_draws_are_independent():
    envelope = Envelope(Uniform(-3, 3), one("x**2", 4.0, Gaussian(0.1)))
    x = sample(envelope, 10_000, np.random.default_rng(3)).values
    assert abs(np.corrcoef(x[1:], x[:-1])[0, 1]) < 0.03


def test_a_trace_with_junk_matches_quadrature():
    rng, t = np.random.default_rng(4), np.linspace(0, 3, 12)
    y = np.cos(7 * t) + 0.5 * rng.normal(size=12) + 9 * (t == 3)
    observed = Observed(Nonlinearity("cos(x*t)", known={"t": t}), y, Gaussian(0.5), ceiling=4.0)
    draws = sample(Envelope(Uniform(0, 20), Potential([observed])), 3000, rng)
    x = np.linspace(0, 20, 40_001)
    each = stats.norm.pdf(y, np.cos(x[:, None] * t), 0.5) + stats.norm.pdf(0, 0, 0.5) * np.exp(-4)
    assert_follows(draws, x, each.prod(axis=1) / 20)


def test_a_reading_hundreds_of_sds_from_the_prior_is_sampled_exactly():
    envelope = Envelope(NormalMixture(0, 1), one("x", 500.0, Gaussian(1)))
    draws = sample(envelope, 2000, np.random.default_rng(5))
    assert stats.kstest(draws.values, stats.norm(250, 0.5**0.5).cdf).pvalue > 0.01
    assert draws.log_evidence == pytest.approx(stats.norm.logpdf(500, 0, 2**0.5), abs=0.1)


def test_a_formula_that_cancels_most_of_its_digits_is_still_bounded():
    envelope = Envelope(Uniform(-1e-9, 1e-9), one("1e7*(1 + x) - 1e7", 1e-3, Gaussian(1e-6)))
    draws = sample(envelope, 20_000, np.random.default_rng(10))
    assert stats.kstest(draws.values[:2000], stats.norm(1e-10, 1e-13).cdf).pvalue > 0.01


def test_rejections_become_support_points_and_raise_the_acceptance():
    envelope = Envelope(Uniform(0.1, 4), one("log(x)", 0.5, Gaussian(0.3)))
    before = len(envelope.edges)
    attempts = sample(envelope, 500, np.random.default_rng(6), batch=1).attempts
    assert len(envelope.edges) - before == attempts.sum() - 500
    assert attempts[:20].mean() > 1.2 > 1.1 > attempts[-200:].mean()


def test_draws_stay_exact_when_the_support_points_run_out():
    envelope = Envelope(NormalMixture(0, 1), one("x", 1.0, Gaussian(0.5)), max_support=4)
    draws = sample(envelope, 3000, np.random.default_rng(7))
    assert len(envelope.edges) == 4 + 2
    assert stats.kstest(draws.values, stats.norm(0.8, 0.2**0.5).cdf).pvalue > 0.01


def test_an_envelope_below_the_likelihood_is_an_error():
    class NotConvex:
        log_constant = 0.0

        def potential(self, error):
            return 1 - np.cos(3 * error)

        def slope(self, error):
            return 3 * np.sin(3 * error)

    envelope = Envelope(Uniform(1, 9), one("x", 0.0, NotConvex()))
    with pytest.raises(EnvelopeError, match="below the likelihood"):
        sample(envelope, 100, np.random.default_rng(8))


@pytest.mark.parametrize(
    ("potential", "reason"),
    [
        (one("sqrt(x - 5)", 1.0, Gaussian(1)), "likelihood is zero"),
        (one("sin(1e6*x)", 0.5, Gaussian(1e-9)), "too many peaks"),
    ],
)
def test_a_posterior_that_cannot_be_sampled_is_an_error_and_not_a_hang(potential, reason):
    with pytest.raises(SamplingError, match=reason):
        sample(Envelope(Uniform(0, 1), potential, max_support=64), 10, np.random.default_rng(9))
