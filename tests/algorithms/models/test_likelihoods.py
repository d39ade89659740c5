"""One set of checks, run over every kind of noise."""

import re

import numpy as np
import pytest

from nextshot.algorithms.models.likelihoods import LIKELIHOODS
from nextshot.algorithms.models.likelihoods.base import Span
from nextshot.algorithms.models.likelihoods.custom import CustomLikelihood
from nextshot.algorithms.readings.rows import Readings, merge_rows
from support.manual import ROOT

MEAN, SPAN = 0.3, Span(0.5, 0.5)
# The rows of a multinomial are a density only together: see test_kinds_of_noise.py.
ALONE = {name: each for name, each in LIKELIHOODS.items() if each.freedom(3) == 1}
ALONE["own"] = CustomLikelihood("support.likelihoods:Student")
kinds = pytest.mark.parametrize("likelihood", ALONE.values(), ids=ALONE)


def rows(likelihood, reads):
    given = likelihood.usual(SPAN)
    return np.array(
        [
            [
                likelihood.value(read, given),
                likelihood.weight(given),
                likelihood.log_constant(read, given),
                0,
                0,
                1,
                0,
                0,
                0,
                0,
            ]
            for read in reads
        ]
    )


def drawn(likelihood, count):
    rng = np.random.default_rng(0)
    return [likelihood.draw(MEAN, likelihood.usual(SPAN), rng) for _ in range(count)]


@kinds
def test_the_density_integrates_to_one(likelihood):
    reads = np.arange(101.0) if likelihood.refuses else np.linspace(-90, 90, 18001)
    density = np.exp(likelihood.log_density(MEAN, None, Readings(rows(likelihood, reads))))
    assert density.sum() * (reads[1] - reads[0]) == pytest.approx(1)


@kinds
def test_draws_have_the_stated_moments(likelihood):
    readings, given = Readings(rows(likelihood, drawn(likelihood, 40_000))), likelihood.usual(SPAN)
    residuals = likelihood.residual(readings.value, MEAN, None, readings.weight)
    assert (residuals.mean(), residuals.var()) == pytest.approx((0, 1), abs=0.04)
    if likelihood is not ALONE["own"]:  # whose kurtosis is infinite
        kurtosis = likelihood.kurtosis(MEAN, likelihood.weight(given))
        assert np.mean(residuals**4) - 3 == pytest.approx(kurtosis, abs=0.15, rel=0.2)


@kinds
def test_the_score_is_the_slope_and_its_variance_the_information(likelihood):
    readings = Readings(rows(likelihood, drawn(likelihood, 20_000)))
    score, information = likelihood.score_and_information(MEAN, None, readings)
    above, below = (likelihood.log_density(MEAN + step, None, readings) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(score, (above - below) / 2e-6, rtol=1e-5, atol=1e-5)
    # Where the mean of readings is not all that they say, it gives the least that this can be.
    assert 0.95 < score.var() / np.mean(information) < (1.05 if likelihood.mergeable else 1.5)


@kinds
def test_the_divergence_is_what_a_perfect_fit_would_gain(likelihood):
    readings = Readings(rows(likelihood, drawn(likelihood, 50)))
    tried = (readings.value, 0.0, 1.0, MEAN)
    *others, here = (likelihood.log_density(mean, None, readings) for mean in tried)
    best = np.max(others, axis=0)
    lost = likelihood.divergence(readings.value, MEAN, None, readings.weight)
    np.testing.assert_allclose(lost, best - here, atol=1e-8)


@pytest.mark.parametrize("likelihood", [x for x in LIKELIHOODS.values() if x.mergeable])
def test_merged_rows_have_the_likelihood_of_their_parts(likelihood):
    table = rows(likelihood, np.random.default_rng(0).integers(0, 40, 30).tolist())
    merged = merge_rows(table, np.arange(30) != 7)
    assert len(merged) == 2
    apart, together = (likelihood.log_density(0.35, None, Readings(x)) for x in (table, merged))
    assert together.sum() == pytest.approx(apart.sum())


def test_nothing_outside_their_folder_asks_which_kind_it_has():
    asking = re.compile(r"\.noise\s*(==|!=|in\b)|\[\w+\.noise\]|\w+Likelihood")
    knowing = {"likelihoods", "compiled", "compiler"}  # The C has code of its own for each kind.
    found = [
        path.name
        for folder in ("adapters", "algorithms", "daemon")
        for path in (ROOT / folder).rglob("*.py")
        if path.parent.name not in knowing and asking.search(path.read_text(encoding="utf-8"))
    ]
    assert found == []
