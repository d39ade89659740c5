"""A quick slice of simulation-based calibration; benchmarks/calibration.py runs the long one.

Any change to the sampling deals these runs afresh. So the bounds are ones that an exact posterior
breaks only about once in a thousand deals.
"""

import pytest
from scipy import stats

from support.random_problems import run, uniformity

RUNS, FALSE_ALARM = 80, 0.001


@pytest.fixture(scope="module")
def results():
    return [run(seed) for seed in range(RUNS)]


def test_the_ranks_of_the_truth_are_uniform(results):
    assert uniformity(results) > FALSE_ALARM


def test_the_published_intervals_cover_the_truth(results):
    covered = sum(result.covered[result.chosen] for result in results)
    assert covered >= stats.binom.ppf(FALSE_ALARM, RUNS, 0.95)


def test_at_most_one_run_is_lost(results):
    lost = {result.problem.seed: result.lost for result in results if result.lost}
    assert len(lost) <= 1, f"see them with benchmarks/calibration.py --only SEED: {lost}"
