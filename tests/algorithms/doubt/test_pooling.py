"""A history keeps to a fixed size, and what it has merged still counts."""

import numpy as np
import pytest

from support.streams import belief, estimator, sds_off, warnings, written

LINE = {"a": {"normal": [0, 5]}, "b": {"normal": [0, 5]}}


def told(window, traces, flaw=lambda x, share: 0.0):
    found = estimator("a + b*x", LINE, settings={"x": {"min": -1, "max": 1}}, window=window)
    rng = np.random.default_rng(0)
    for index in range(traces):
        x = rng.uniform(-1, 1, 20)
        found.tell({"x": x}, 1 + 2 * x + flaw(x, index / traces) + rng.normal(size=20))
    return found


def test_pooled_rows_give_the_evidence_and_the_error_bar_of_the_whole_ones():
    pooled = told(512, 100)
    whole = told(4096, 100)
    histories = [each.belief.segment.leader.history for each in (pooled, whole)]
    assert len(histories[0]) < 512 < len(histories[1]) == 2000
    assert belief(pooled, "b").sd == pytest.approx(belief(whole, "b").sd, rel=0.15)
    with np.errstate(all="ignore"):
        weighings = [each.belief.segment.leader.weigh() for each in (pooled, whole)]
    evidences = [each.assessment.log_evidence for each in weighings]
    assert evidences[0] == pytest.approx(evidences[1], abs=1.0)


def test_a_shape_too_faint_for_the_last_rows_shows_in_all_of_them():
    found = told(512, 600, lambda x, share: 0.12 * np.cos(5 * x))
    assert warnings(found) == {"poor_fit"}


def test_a_drift_too_slow_for_the_last_rows_shows_in_all_of_them():
    found = told(512, 600, lambda x, share: 0.5 * share)
    assert "moving" in warnings(found)
    assert sds_off(found, "a", 1.5) < 3
    assert written(found, "a").mean == pytest.approx(1.25, abs=0.03)


def test_pooled_counts_scatter_no_more_than_counts_do():
    priors = {"a": {"uniform": [0, 200]}, "c": {"uniform": [0, 10]}}
    found = estimator(
        "c + a*exp(-t)", priors, noise="poisson", settings={"t": {"min": 0, "max": 8}}
    )
    t = np.linspace(0, 8, 2100)
    found.tell({"t": t}, np.random.default_rng(1).poisson(5 + 100 * np.exp(-t)))
    assert warnings(found) == set()
    assert found.estimate().health.fit == pytest.approx(1, abs=0.12)
