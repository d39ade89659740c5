import math

import pytest

from nextshot.adapters.dashboard.timeline import Timeline, spell
from nextshot.algorithms.messages import Summary
from support.streams import estimator

FOUND = estimator("m", {"m": {"normal": [0, 1], "unit": "V"}}, derived={"root": "sqrt(m)"})
PRIOR = FOUND.estimate()


def estimate(count, mean=1.0, sd=0.1, root=False):
    summary = Summary(mean=mean, sd=sd, low=mean - 2 * sd, high=mean + 2 * sd)
    changes = {"parameters": {"m": summary}, "derived": {"root": summary} if root else {}}
    models = {"m": PRIOR.models["m"].model_copy(update=changes)}
    return PRIOR.model_copy(update={"count": count, "models": models})


def described(estimates):
    timeline = Timeline(FOUND.config)
    for position, each in enumerate(estimates):
        timeline.add(each, position, float(position))
    return timeline.describe(estimates[-1])


def test_a_long_run_is_covered_evenly_from_first_to_last_in_bounded_memory():
    found = described([estimate(count, mean=count) for count in range(5000)])
    counts = found["history"]["count"]
    assert (counts[0], counts[-1]) == (0, 4999)
    assert 190 < len(counts) <= 385
    assert counts[:-1] == list(range(0, 4999, counts[1]))
    assert found["quantities"][0]["mean"] == counts


def test_a_count_that_falls_starts_the_history_again_and_one_that_stands_adds_nothing():
    assert described([estimate(n) for n in (0, 5, 9, 2, 2, 3)])["history"]["count"] == [2, 3]


def test_a_reset_starts_the_history_again_even_if_the_count_has_overtaken_the_old_one():
    timeline = Timeline(FOUND.config)
    timeline.add(estimate(3), 3, 0.0)
    timeline.expect_reset(6)
    timeline.add(estimate(5), 5, 1.0)
    assert timeline.describe(estimate(5))["history"]["count"] == [3, 5]
    timeline.add(estimate(50), 56, 2.0)
    timeline.add(estimate(60), 66, 3.0)
    assert timeline.describe(estimate(60))["history"]["count"] == [50, 60]


def test_a_derived_quantity_has_gaps_where_it_was_undefined():
    found = described([estimate(n, mean=n, root=n % 2 == 1) for n in range(4)])
    assert found["quantities"][1]["mean"] == pytest.approx([math.nan, 1, math.nan, 3], nan_ok=True)


def test_the_frame_leaves_out_a_wide_prior_and_fine_detail_is_drawn_as_an_offset():
    found = described([estimate(0, 1e7, 1e3), estimate(9, 1e7, 1e-6), estimate(10, 1e7, 1e-6)])
    axis = found["quantities"][0]["axis"]
    assert (axis["offset"], axis["factor"]) == (1e7, 1e-6)
    assert axis["unit"] == "µV from 10.00000000000 MV"
    assert [(end - 1e7) / 1e-6 for end in axis["frame"]] == pytest.approx([-2, 2], abs=0.01)


@pytest.mark.parametrize(
    ("mean", "sd", "unit", "text"),
    [
        (1.2341e6, 950, "Hz", "1.23410 ± 0.00095 MHz"),
        (1e7, 1e-6, "Hz", "10.0000000000000 MHz ± 1.0 µHz"),
        (1e7, 1e-6, "", "1.00000000000000e7 ± 1.0e-6"),
    ],
)
def test_an_sd_far_below_its_value_has_a_prefix_of_its_own(mean, sd, unit, text):
    assert spell(Summary(mean=mean, sd=sd, low=mean, high=mean), unit) == text
