import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.ars import Transition


@pytest.mark.parametrize(
    "transition",
    [
        Transition(0.5),
        Transition(0.7, keep=0.5, low=0.0),
        Transition(0.4, keep=0.9, mean=5.0, high=1.0),
        Transition(0.3, low=0.0, high=1.0),
        Transition(50.0, low=0.0, high=1.0),
        Transition(0.2, low=0.0, high=1.0, periodic=True),
    ],
)
def test_the_predictive_mixture_is_the_distribution_of_a_step(transition):
    particles = np.array([0.1, 0.2, 0.95])
    moved = transition.move(np.repeat(particles, 1000), np.random.default_rng(0))
    mixture = transition.predictive(particles)
    levels = np.exp(mixture.log_mass(np.full(len(moved), mixture.low), moved))
    assert stats.kstest(levels, "uniform").pvalue > 0.01


def test_the_papers_transition_is_a_folded_normal():
    x = np.array([0.0, 0.3, 2.0, 20.0])
    mixture = Transition(0.5**0.5, keep=0.5, low=0.0).predictive(np.array([1.2]))
    exact = stats.foldnorm(0.6 / 0.5**0.5, scale=0.5**0.5)
    assert mixture.log_density(x) == pytest.approx(exact.logpdf(x))
