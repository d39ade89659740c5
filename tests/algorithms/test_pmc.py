import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from nextshot.algorithms.marginal import marginalize
from nextshot.algorithms.pmc import Population, sample, step


def gaussian(points, mean, sd):
    return (-0.5 * np.square((points - mean) / sd) - np.log(sd * np.sqrt(2 * np.pi))).sum(axis=1)


def run(log_target, dimensions, seed=0, **options):
    rng = np.random.default_rng(seed)
    return sample(log_target, rng.uniform(-5, 5, (2000, dimensions)), rng, **options)


def moments(population):
    mean = population.weights @ population.points
    return mean, np.sqrt(population.weights @ np.square(population.points - mean))


@pytest.mark.parametrize("sd", [[1e-8], [1e-5, 1e-3, 0.1, 3.0], [0.1] * 10])
def test_finds_the_evidence_and_moments_of_a_gaussian_from_far_too_wide_a_start(sd):
    sd = np.array(sd)
    population, history = run(lambda x: gaussian(x, 1, sd) - 700, len(sd))
    mean, spread = moments(population)
    assert population.log_evidence == pytest.approx(-700, abs=0.05)
    np.testing.assert_allclose((mean - 1) / sd, 0, atol=0.1)
    np.testing.assert_allclose(spread, sd, rtol=0.07)
    assert history[1].power < history[-1].power == 1
    assert history[-1].effective_size == population.effective_size > 1000


def test_units_do_not_matter():
    rng, centre, sd = np.random.default_rng(0), np.array([5e9, 1e-12]), np.array([1.0, 1e-14])
    start = centre + sd * rng.uniform(-1e4, 1e4, (2000, 2))
    population, _ = sample(lambda x: gaussian(x, centre, sd), start, rng)
    assert population.log_evidence == pytest.approx(0, abs=0.05)
    np.testing.assert_allclose(moments(population)[1], sd, rtol=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_every_mode_gets_its_own_mass(seed):
    centres, masses = np.linspace(-4, 4, 8), np.arange(1, 9) / 36

    def comb(x):
        teeth = [gaussian(x[:, :1], centre, 0.01) for centre in centres]
        return logsumexp(teeth, b=masses[:, None], axis=0) + gaussian(x[:, 1:], 0, 0.3)

    population, _ = run(comb, 3, seed)
    nearest = np.abs(population.points[:, :1] - centres).argmin(axis=1)
    np.testing.assert_allclose(np.bincount(nearest, population.weights), masses, rtol=0.2)
    assert population.log_evidence == pytest.approx(0, abs=0.05)


def test_a_narrow_mode_survives_beside_a_wide_one():
    population, _ = run(lambda x: np.logaddexp(gaussian(x, 2, 0.03), gaussian(x, -2, 0.1)), 2)
    assert population.weights @ (population.points[:, 0] > 0) == pytest.approx(0.5, abs=0.03)


def test_follows_a_thin_curved_ridge():
    def banana(x):
        return gaussian(x[:, :1], 0, 1.0) + gaussian(x[:, 1:] - x[:, :1] ** 2, 0, 0.02)

    population, _ = run(banana, 2)
    assert population.log_evidence == pytest.approx(0, abs=0.08)
    assert moments(population)[1][0] == pytest.approx(1, abs=0.1)


def test_nan_counts_as_outside_the_target():
    def half(x):
        return np.where(x[:, 0] > 0, gaussian(x, 0, 1.0), np.nan)

    population, _ = run(half, 1)
    assert population.log_evidence == pytest.approx(np.log(0.5), abs=0.04)
    assert moments(population)[0][0] == pytest.approx(stats.halfnorm.mean(), abs=0.04)


@pytest.mark.filterwarnings("error")
def test_a_target_that_is_never_hit_gives_no_evidence():
    population, history = run(lambda x: np.full(len(x), -np.inf), 2, iterations=3)
    assert (population.log_evidence, population.effective_size) == (-np.inf, 0)
    assert len(history) == 3


@pytest.mark.filterwarnings("error")
def test_grows_again_from_a_single_living_point():
    rng = np.random.default_rng(0)
    start = Population(rng.normal(size=(500, 3)), np.where(np.arange(500) == 7, 0, -np.inf))
    population, _ = sample(lambda x: gaussian(x, 1, 0.2), start, rng)
    assert population.log_evidence == pytest.approx(0, abs=0.1)


def test_one_step_is_unbiased_even_from_a_poor_population():
    rng = np.random.default_rng(0)
    poor = Population(rng.normal(1, 0.8, (40, 2)), np.zeros(40))
    steps = [step(lambda x: gaussian(x, 0, 1.0), poor, rng, size=50)[0] for _ in range(400)]
    estimates = np.exp([each.log_evidence for each in steps])
    assert estimates.mean() == pytest.approx(1, abs=3 * stats.sem(estimates))
    assert stats.sem(estimates) < 0.02


def test_the_scales_that_earn_weight_are_used_more():
    rng = np.random.default_rng(0)
    start = Population(rng.normal(size=(2000, 2)), np.zeros(2000))
    after, diagnostics = step(lambda x: gaussian(x, 0, 4.0), start, rng)
    assert after.scale_shares[-1] > 2 * diagnostics.scale_shares[-1]
    assert sum(after.scale_shares) == pytest.approx(1)


def test_the_same_generator_gives_the_same_draws():
    first, second = (run(lambda x: gaussian(x, 0, 1.0), 2)[0] for _ in range(2))
    np.testing.assert_array_equal(first.log_weights, second.log_weights)


def test_the_marginalized_form_matches_quadrature_for_two_close_tones():
    t, rng = np.arange(1, 31), np.random.default_rng(5)
    y = 2 * np.cos(2 * np.pi * 0.24 * t - 0.5) + 2 * np.cos(2 * np.pi * 0.257 * t + 0.6)
    y += rng.normal(0, np.sqrt(0.2), 30)

    def log_target(f):
        phases = 2 * np.pi * f.T[:, :, None] * t
        columns = [*np.cos(phases), *np.sin(phases)]
        fit = marginalize(y, 0, columns, np.zeros(4), np.full(4, 5.0), variance=0.2)
        inside = (f[:, 0] > 0) & (f[:, 0] < f[:, 1]) & (f[:, 1] < 0.5)
        return np.where(inside, fit.log_likelihood + np.log(8), -np.inf)

    axis, width = np.linspace(0.2, 0.3, 200, retstep=True)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = Population(points, log_target(points) + 2 * np.log(200 * width))
    population, _ = sample(log_target, np.sort(rng.uniform(0, 0.5, (1000, 2))), rng)
    (mean, sd), (exact_mean, exact_sd) = moments(population), moments(grid)
    assert population.log_evidence == pytest.approx(grid.log_evidence, abs=0.08)
    np.testing.assert_allclose((mean - exact_mean) / exact_sd, 0, atol=0.15)
    np.testing.assert_allclose(sd, exact_sd, rtol=0.1)
