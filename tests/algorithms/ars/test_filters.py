import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.ars import (
    Gaussian,
    Nonlinearity,
    NormalMixture,
    Observed,
    Potential,
    Transition,
    accept_reject_filter,
    bootstrap_filter,
)

PRIOR, TRANSITION = NormalMixture(0.0, 1.0), Transition(sd=0.6, keep=0.8)


def linear_system(sigma, steps):
    """Potentials, and the Kalman filter's means and evidence."""
    rng, g = np.random.default_rng(0), Nonlinearity("x")
    x, mean, variance, log_evidence, potentials, means = rng.normal(), 0.0, 1.0, 0.0, [], []
    for _ in range(steps):
        y = x + sigma * rng.normal()
        potentials.append(Potential([Observed(g, y, Gaussian(sigma))]))
        log_evidence += stats.norm.logpdf(y, mean, np.sqrt(variance + sigma**2))
        gain = variance / (variance + sigma**2)
        means.append(mean + gain * (y - mean))
        mean, variance = 0.8 * means[-1], 0.64 * (1 - gain) * variance + 0.36
        x = 0.8 * x + 0.6 * rng.normal()
    return potentials, np.array(means), log_evidence


@pytest.mark.parametrize(("run", "count"), [(accept_reject_filter, 500), (bootstrap_filter, 5000)])
def test_a_linear_system_gives_the_kalman_filter_and_its_evidence(run, count):
    potentials, means, log_evidence = linear_system(0.5, 20)
    steps = list(run(PRIOR, TRANSITION, potentials, count, np.random.default_rng(1)))
    assert [step.mean for step in steps] == pytest.approx(means, abs=0.08)
    assert steps[-1].log_evidence == pytest.approx(log_evidence, abs=0.3)


def test_on_sharp_readings_ten_exact_particles_beat_a_hundred_blind_ones():
    potentials, means, _ = linear_system(1e-3, 30)

    def error(run, count):
        steps = run(PRIOR, TRANSITION, potentials, count, np.random.default_rng(2))
        return np.sqrt(np.mean(np.square([step.mean for step in steps] - means)))

    assert error(accept_reject_filter, 10) < 5e-4 < 5e-3 < error(bootstrap_filter, 100)
