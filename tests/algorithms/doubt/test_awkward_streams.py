"""Ordinary streams in which the doubt itself could do harm."""

import numpy as np
import pytest

from support.streams import belief, estimator, sds_off, warnings, written

T = {"t": {"min": 0, "max": 3}}


@pytest.mark.parametrize("seed", range(3))
def test_a_phase_that_creeps_over_the_seam_is_not_shifted_by_a_period(seed):
    rng = np.random.default_rng(seed)
    found = estimator("cos(2*t + p)", {"p": {"uniform": [-np.pi, np.pi]}}, sigma=0.1, settings=T)
    for index, t in enumerate(rng.uniform(0, 3, 100)):
        found.tell({"t": t}, np.cos(2 * t + np.pi + 0.002 * (index - 50)) + rng.normal(0, 0.1))
    assert belief(found, "p").sd < 0.1


def test_a_frequency_of_either_sign_stays_ambiguous_after_a_loss_of_the_signal():
    rng = np.random.default_rng(0)
    found = estimator("cos(f*t)", {"f": {"uniform": [-3, 3]}}, sigma=0.1, settings=T)
    for index, t in enumerate(rng.uniform(0, 3, 220)):
        found.tell({"t": t}, np.cos(2 * t) * (not 80 <= index < 130) + rng.normal(0, 0.1))
    assert "ambiguous" in warnings(found)
    assert belief(found, "f").low < -1.9 < 1.9 < belief(found, "f").high


def test_a_given_setting_that_ramps_does_not_hide_a_jump():
    rng = np.random.default_rng(0)
    settings = T | {"K": {"min": 0, "max": 1, "given": True}}
    priors = {"f": {"uniform": [1, 3]}}
    found = estimator("cos(f*t) + 0.001*K", priors, sigma=0.1, settings=settings)
    for index, t in enumerate(rng.uniform(0, 3, 260)):
        f = 2.0 if index < 200 else 2.7
        found.tell({"t": t, "K": index / 260}, np.cos(f * t) + rng.normal(0, 0.1))
    assert sds_off(found, "f", 2.7) < 3
    assert warnings(found) == {"changed"}


def test_a_walk_is_followed_between_the_ticks_of_a_coarse_clock():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(0, 0.03, 440))
    found = estimator("x", {"x": {"normal": [0, 3]}}, sigma=0.1)
    for index, x in enumerate(truth):
        found.tell({}, x + rng.normal(0, 0.1), time=index // 150)
    assert sds_off(found, "x", truth[-1]) < 3
    assert "moving" in warnings(found)


def test_a_jump_between_long_traces_is_warned_of():
    rng = np.random.default_rng(0)
    found = estimator("a*t", {"a": {"normal": [0, 3]}}, sigma=0.1, settings=T, interval=1.0)
    for slope in [1.0] * 10 + [1.2] * 12:
        t = np.linspace(0, 3, 200)
        found.tell({"t": t}, slope * t + rng.normal(0, 0.1, 200))
    assert "changed" in warnings(found)


def test_a_long_quiet_run_is_not_widened_for_a_jump_in_its_last_readings():
    rng = np.random.default_rng(0)
    found = estimator("x", {"x": {"normal": [0, 3]}})
    found.tell({}, rng.normal(size=20_000), time=np.arange(20_000.0))
    found.tell({}, [2.5, 2.5], time=[20_000.0, 20_001.0])
    assert belief(found, "x").sd < 2 * written(found, "x").sd
