"""What users get when the experiment is not as the config says."""

import itertools
import re

import numpy as np
import pytest
from scipy import signal

from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws
from support.streams import (
    belief,
    closed_loop,
    estimator,
    follow,
    fringe,
    kalman,
    sds_off,
    table,
    warnings,
    written,
)

LEVEL = {"x": {"uniform": [-30, 30], "unit": "V"}}
X = {"x": {"min": -5, "max": 5}}
LINE = {"p": {"uniform": [-3, 3]}, "h": {"uniform": [0.7, 1.3]}, "b": {"uniform": [0, 0.4]}}
PEAK = "b + h/(1 + (2*(x - p))**2)"
FRINGE = {"f": 3.0, "T2": 8.0, "a": 0.4}
DARK = Flaws(dark=range(150, 250))


def peak(**stream):
    return table(PEAK, LINE, **{"sigma": 0.05, "settings": X, "target": ["p"], **stream})


def feed(found, values):
    for value in values:
        found.tell({}, float(value))
    return found


def causes(found):
    return {each.cause for each in found.estimate().health.allowances if each.probability > 0.9}


def said(found):
    return " ".join(each.message for each in found.estimate().health.warnings)


def test_a_config_that_is_right_gets_no_warning_and_error_bars_that_are_little_wider():
    runs = [closed_loop(peak(), 200, seed)[0] for seed in range(8)]
    assert not any(warnings(each) - {"at_edge"} for each in runs)
    assert np.median([belief(each, "p").sd / written(each, "p").sd for each in runs]) < 1.3
    assert "as_written" not in estimator("x", LEVEL).estimate().model_dump_json()


@pytest.mark.parametrize("declared", [0.0, 0.02])
def test_a_drift_that_is_left_out_or_too_small_is_followed_as_if_it_were_declared(declared):
    rng = np.random.default_rng(0)
    values = np.cumsum(0.2 * rng.normal(size=700)) + rng.normal(size=700)
    prior = {"x": LEVEL["x"] | {"drift": declared}}
    found = feed(estimator("x", prior, interval=1.0, outliers=0), values)
    mean, sd, _ = kalman(values, [0] + [1] * 699, 0, 17, 1, 0.2)
    x, rate = belief(found, "x"), found.estimate().models["m"].drift["x"]
    assert (x.mean, x.sd) == (pytest.approx(mean, abs=0.3 * sd), pytest.approx(sd, rel=0.15))
    assert rate.low < 0.2 < rate.high < 2 * rate.low
    assert x.as_written.sd < x.sd / 2
    assert (warnings(found), causes(found)) == ({"moving"}, {"drift"})
    advice = re.search(r"V/√s. (Add|Raise it to) drift = ([\d.]+)\.", said(found))
    assert advice[1] == ("Raise it to" if declared else "Add")
    assert float(advice[2]) == pytest.approx(rate.mean, rel=0.05)


def test_as_written_and_the_evidence_are_those_of_the_config():
    values = np.linspace(0, 1.8, 300) + np.random.default_rng(1).normal(size=300)
    found = feed(estimator("x", {"x": {"normal": [0, 5]}}), values)
    mean, sd, evidence = kalman(values, [0] * 300, 0, 5, 1, 0)
    plain = belief(found, "x").as_written
    assert (plain.mean, plain.sd) == pytest.approx((mean, sd), rel=0.02)
    assert found.estimate().models["m"].log_evidence == pytest.approx(evidence, abs=0.1)
    assert "interval = 1" in said(found)  # it has no clock
    assert np.std(found.sample(4000)["x"]) == pytest.approx(belief(found, "x").sd, rel=0.1)


def test_a_drift_that_begins_late_is_followed():
    rng = np.random.default_rng(2)
    truth = np.r_[np.zeros(2000), np.cumsum(0.15 * rng.normal(size=300))]
    found = feed(estimator("x", LEVEL, interval=1.0), truth + rng.normal(size=2300))
    assert sds_off(found, "x", truth[-1]) < 3
    assert belief(found, "x").sd < 0.6
    assert warnings(found)


def test_designs_follow_a_fringe_that_drifts_through_many_periods():
    flaws = Flaws(drift={"f": 0.02})
    found, system = closed_loop(fringe(interval=1.0), 700, truth=FRINGE, flaws=flaws)
    assert sds_off(found, "f", system.truth["f"]) < 4
    assert belief(found, "f").sd < 0.08
    assert "moving" in warnings(found)


def test_a_drift_with_a_flicker_spectrum_is_warned_of_and_roughly_covered():
    stream, errors = table("x", LEVEL, interval=1.0), []
    for seed in range(3):
        found, system = closed_loop(
            stream, 300, seed, truth={"x": 0}, flaws=Flaws(flicker={"x": 1})
        )
        for _ in range(10):
            follow(found, system, 20)
            errors.append(sds_off(found, "x", system.truth["x"]))
        assert warnings(found)
    assert np.sqrt(np.mean(np.square(errors))) < 2  # Its fastest part passes for noise.


def test_telegraph_jumps_are_followed_with_the_error_bar_of_the_last_level():
    truth = 3.0 * (np.arange(760) // 110 % 2)
    prior = {"x": LEVEL["x"] | {"drift": 0.005}}
    found = estimator("x", prior, interval=1.0)
    feed(found, truth + np.random.default_rng(3).normal(size=760))
    assert sds_off(found, "x", 0) < 3
    assert belief(found, "x").sd == pytest.approx(0.1, rel=0.3)
    assert "x has jumped 6 times, by about" in said(found)
    assert found.estimate().health.restarts == 0


def test_slow_noise_widens_the_error_bar_to_the_true_scatter_of_a_mean():
    values = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=1000))
    found = feed(estimator("x", LEVEL | {"s": {"loguniform": [0.1, 10]}}, sigma="s"), values)
    assert 0.8 < belief(found, "x").sd / np.sqrt(9 / 1000) < 1.8
    assert written(found, "x").sd == pytest.approx(np.sqrt(1 / 1000), rel=0.1)
    assert (warnings(found), causes(found)) == ({"poor_fit"}, {"correlated_noise"})


def test_excess_noise_widens_it_by_as_much_and_the_warning_gives_the_sigma():
    rng = np.random.default_rng(4)
    runs = [feed(estimator("x", LEVEL), 2 * rng.normal(size=400)) for _ in range(5)]
    assert np.median([belief(each, "x").sd for each in runs]) == pytest.approx(0.1, rel=0.1)
    for found in runs:
        assert causes(found) == {"excess_noise"}
        advised = re.search(r"set sigma = ([\d.]+),", said(found))[1]
        assert float(advised) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("drift", [0.0, 0.0005])
def test_a_missing_phase_is_a_wrong_shape_and_time_is_not_blamed(drift):
    stream = fringe(interval=1.0, shots=200)
    stream["models"]["m"]["parameters"]["f"]["drift"] = drift
    flaws = Flaws(formula="0.5 + a*exp(-t/T2)*cos(2*pi*f*t + 0.3)")
    found, system = closed_loop(stream, 400, truth=FRINGE, flaws=flaws)
    assert causes(found) == {"missing_term"}
    assert "poor_fit" in warnings(found)
    assert sds_off(found, "f", system.truth["f"]) < 4


def test_a_wrong_shape_is_one_warning_that_says_where_it_is():
    found = estimator(PEAK, LINE, sigma=0.02, settings=X)
    rng = np.random.default_rng(9)
    for x in rng.uniform(-5, 5, 300):
        bump = 0.2 * np.exp(-4 * (x - 3.5) ** 2)
        found.tell({"x": x}, 0.2 + 1 / (1 + 4 * x * x) + bump + rng.normal(0, 0.02))
    (warning,) = found.estimate().health.warnings
    where = re.search(r"for x from (\S+) to (\S+), most of all near (\S+),", warning.message)
    low, high, worst = map(float, where.groups())
    assert 1.0 < low < 3.5 < high < 4.5
    assert worst == pytest.approx(3.5, abs=0.2)
    assert sds_off(found, "p", 0.0) < 3


def test_glitches_that_fade_cause_no_restart_and_leave_the_noise_right():
    rng = np.random.default_rng(10)
    t = np.linspace(0, 10, 120)
    errors = 0.05 * rng.normal(size=120)
    errors[[2, 5, 11, 17]] += [3.0, -2.0, 1.5, -1.0]
    priors = {"a": {"uniform": [0, 9]}, "T": {"uniform": [1, 9]}, "s": {"loguniform": [0.01, 1]}}
    found = estimator("a*exp(-t/T)", priors, sigma="s", settings={"t": {"min": 0, "max": 10}})
    for each, value in zip(t, 4 * np.exp(-t / 3) + errors, strict=True):
        found.tell({"t": each}, value)
    assert found.estimate().health.restarts == 0
    assert not warnings(found) & {"changed", "moving"}
    assert belief(found, "s").mean == pytest.approx(0.05, rel=0.25)


def test_a_term_that_is_in_no_list_still_draws_a_warning_and_a_wider_error_bar():
    flaws = Flaws(formula=PEAK + " + 0.2/(1 + (2*(x - p - 1))**2)")
    found, _ = closed_loop(peak(), 400, truth={"p": 0.0, "h": 1.0, "b": 0.2}, flaws=flaws)
    assert "poor_fit" in warnings(found)
    assert belief(found, "p").sd > 2 * belief(found, "p").as_written.sd


@pytest.mark.parametrize("stream", [fringe(interval=1.0), peak(interval=1.0)])
def test_nothing_is_learnt_while_the_signal_is_gone_and_it_picks_up_again(stream):
    (name,) = stream["target"]
    found, system = closed_loop(stream, 150, seed=3, flaws=DARK)
    before = belief(found, name)
    follow(found, system, 85)
    assert "no_signal" in warnings(found)
    dark = belief(found, name)
    follow(found, system, 15)
    later = belief(found, name)  # which is wider, if some drift was likely
    assert later.sd >= dark.sd
    assert later.mean == pytest.approx(dark.mean, abs=0.02 * dark.sd)
    assert dark.sd > 0.95 * (before.as_written or before).sd
    assert sds_off(found, name, system.truth[name]) < 3
    follow(found, system, 100)
    assert (warnings(found) - {"at_edge"}, found.estimate().health.restarts) == (set(), 0)
    assert belief(found, name).sd < 1.1 * dark.sd
    assert sds_off(found, name, system.truth[name]) < 3


def test_a_drifting_line_grows_less_certain_in_the_dark_and_is_not_chased_off_the_range():
    stream = peak(interval=1.0)
    stream["models"]["m"]["parameters"] = LINE | {"p": LINE["p"] | {"drift": 0.01}}
    found, system = closed_loop(stream, 250, seed=2, flaws=DARK)
    assert "no_signal" in warnings(found)
    assert 0.1 <= belief(found, "p").sd < 0.16  # The declared drift alone gives 0.1.
    assert sds_off(found, "p", system.truth["p"]) < 3


def test_a_signal_that_comes_back_elsewhere_is_found():
    found, system = closed_loop(peak(), 200, truth={"p": -2.0}, flaws=DARK)
    system.truth["p"] = 2.0
    follow(found, system, 150)
    assert sds_off(found, "p", 2.0) < 3
    assert belief(found, "p").sd < 0.02
    assert warnings(found) - {"at_edge"} == {"changed"}


def test_a_cable_that_is_off_from_the_start_gives_no_lock():
    unplugged, vague = Flaws(dark=range(120)), 0
    for seed in range(4):
        found, system = closed_loop(fringe(), 120, seed, truth=FRINGE, flaws=unplugged)
        assert "no_signal" in warnings(found)
        vague += belief(found, "f").sd > 1
        follow(found, system, 120)
        assert sds_off(found, "f", 3.0) < 3
        assert not warnings(found) - {"at_edge", "changed"}
    assert vague >= 3  # now and then the first readings pass for a signal that then went


def test_a_jump_of_one_unknown_says_how_many_readings_its_estimate_is_of():
    noise = np.random.default_rng(5).normal(size=300)
    found = feed(estimator("x", LEVEL), noise + 12 * (np.arange(300) >= 200))
    assert warnings(found) == {"changed"}
    assert "by about 12 V. Its estimate is of the last 100 readings" in said(found)


def test_a_change_of_everything_is_a_restart_that_says_how_much_it_left_out():
    found, system = closed_loop(peak(), 200, truth={"p": -2.0, "h": 1.2, "b": 0.05})
    system.truth |= {"p": 2.0, "h": 0.8, "b": 0.35}
    follow(found, system, 100)
    assert (found.estimate().health.restarts, warnings(found) - {"at_edge"}) == (1, {"changed"})
    assert int(re.search(r"leaves out the (\d+) before", said(found))[1]) in range(190, 211)
    assert all(sds_off(found, name, truth) < 4 for name, truth in system.truth.items())


def test_a_raster_whose_background_steps_keeps_all_its_rows():
    settings = {"y": {"min": 0, "max": 1}} | X
    priors = LINE | {"s": {"loguniform": [0.003, 1]}}
    found = estimator(PEAK, priors, sigma="s", settings=settings)
    rng, backgrounds = np.random.default_rng(6), []
    for y, x in itertools.product(np.linspace(0, 1, 10), np.linspace(-5, 5, 31)):
        backgrounds.append(0.1 + 0.15 * (y > 0.6))
        found.tell({"y": y, "x": x}, backgrounds[-1] + 1 / (1 + 4 * x * x) + rng.normal(0, 0.01))
    assert found.estimate().health.restarts == 0
    assert belief(found, "b").as_written.mean == pytest.approx(np.mean(backgrounds), abs=0.01)
    assert warnings(found) - {"at_edge"} == {"poor_fit"}


@pytest.mark.parametrize("passes", [1, 4])
def test_sweeps_over_a_steady_line_of_the_wrong_shape_neither_restart_nor_advise_a_drift(passes):
    found = estimator(PEAK, LINE | {"s": {"loguniform": [0.003, 1]}}, sigma="s", settings=X)
    rng = np.random.default_rng(7)
    for x in np.tile(np.linspace(-5, 5, 150), passes):
        found.tell({"x": x}, 0.2 + np.exp(-2 * (x - 0.5) ** 2) + rng.normal(0, 0.01))
    assert found.estimate().health.restarts == 0
    assert warnings(found) - {"at_edge"} == {"poor_fit"}


@pytest.mark.parametrize(("gap", "expected"), [(10.0, {"wrong_interval"}), (1.0, set())])
def test_an_interval_that_is_shorter_than_the_gaps_is_warned_of(gap, expected):
    found = estimator("x", {"x": {"normal": [0, 1], "drift": 0.01}}, interval=1.0)
    for index, value in enumerate(np.random.default_rng(8).normal(size=60)):
        pause = 5000.0 * (index > 55)
        found.absorb(Measurement(value=value), arrived=gap * index + pause)
    assert warnings(found) == expected


def run_to_a_stop(stream, flaws, seed, most=80):
    found = Estimator.from_dict(stream | {"seed": seed})
    system = SimulatedSystem(found.config, seed, truth={"T": 2.0, "a": 1.0}, flaws=flaws)
    while found.count < most and not (design := found.ask()).stop:
        found.absorb(system.measure(design.settings))
    return found, bool(design.stop)


def test_stop_waits_for_the_formula_to_be_tested_and_endorses_no_wrong_value():
    priors = {"T": {"uniform": [1, 4]}, "a": {"uniform": [0.5, 1.5]}}
    stream = table("a*exp(-t/T)", priors, sigma=0.01, settings={"t": {"min": 0, "max": 15}})
    stream |= {"target": ["T"], "stop": {"sd": {"T": 0.03}}}
    offset = Flaws(formula="a*exp(-t/T) + 0.05")
    for seed in (1, 2):
        wrong, stopped = run_to_a_stop(stream, offset, seed, most=50)
        assert not stopped
        assert "shape" in wrong.ask().waiting
        assert sds_off(wrong, "T", 2.0) < 4
        right, stopped = run_to_a_stop(stream, None, seed)
        assert stopped
        assert right.count < 45


def test_stop_waits_for_a_narrow_line_s_range_to_be_surveyed_unless_checks_is_zero():
    counts = {}
    for checks in (0.0, 0.15):
        found = Estimator.from_dict(peak(stop={"sd": {"p": 0.05}}, checks=checks))
        system = SimulatedSystem(found.config, 1, truth={"p": 0.0})
        places = []
        reasons = set()
        while not (design := found.ask()).stop:
            reasons.add(design.waiting)
            places.append(design.settings["x"])
            found.absorb(system.measure(design.settings))
        counts[checks] = found.count
        assert ("the range is still being surveyed" in reasons) == bool(checks)
    assert np.diff(sorted([-5, 5, *places])).max() < 1.0  # the line's width
    assert counts[0.0] < counts[0.15]


@pytest.mark.parametrize(("share", "least", "most"), [(0.0, 0.0, 0.03), (0.3, 0.1, 0.35)])
def test_checks_sets_the_share_of_designs_that_leave_the_best_setting(share, least, most):
    stream = table("exp(-t/T)", {"T": {"uniform": [1, 4]}}, sigma=0.02, checks=share)
    stream["settings"] = {"t": {"min": 0, "max": 15}}
    (found, system), away = closed_loop(stream, 50, truth={"T": 2.0}), []
    for _ in range(200):
        away.append(abs(found.ask().settings["t"] - 2) > 0.5)
        follow(found, system, 1)
    assert least <= np.mean(away) <= most


@pytest.mark.parametrize("flaws", [Flaws(drift={"p": 0.02}), Flaws(jumps={"p": 0.3}), DARK])
def test_neither_estimates_nor_a_restore_change_a_stream_with_flaws(flaws):
    stream = peak(interval=1.0, window=64)
    calm, disturbed = Estimator.from_dict(stream), Estimator.from_dict(stream)
    system = SimulatedSystem(calm.config, 1, truth={"p": 0.0}, flaws=flaws)
    for step in range(700):
        if step % 23 == 0:
            disturbed.interim_estimate()
            disturbed = Estimator.restore(disturbed.config, disturbed.snapshot())
        design = calm.ask()
        assert disturbed.ask() == design
        measurement = system.measure(design.settings)
        calm.absorb(measurement)
        disturbed.absorb(measurement)
    assert disturbed.estimate() == calm.estimate()
    assert calm.estimate().health.allowances


def test_a_declared_drift_in_a_long_run_is_put_down_to_nothing_else():
    priors = {"p": {"normal": [0, 3], "drift": 0.3}, "b": {"normal": [0, 3]}}
    stream = {"settings": {"s": {"values": [-1, 1]}}, "interval": 1.0, "window": 256}
    found, rng, p = estimator("b + p*s", priors, **stream), np.random.default_rng(0), 0.0
    for side in np.repeat(rng.choice([-1.0, 1.0], 400), 20):
        p += 0.3 * rng.normal()
        found.tell({"s": side}, 0.5 + p * side + rng.normal())
    assert len(found.belief.segment.leader.history) < 600  # Old rows have been pooled.
    assert causes(found) == set()
    assert sds_off(found, "b", 0.5) < 3


@pytest.mark.parametrize("drift", [0.0, 0.02])
@pytest.mark.parametrize(("earlier", "later"), [(1.0, 8.0), (5.0, 1.0)])
def test_a_change_of_the_noise_alone_is_no_restart(drift, earlier, later):
    priors = {"x": LEVEL["x"] | {"drift": drift}, "s": {"loguniform": [0.1, 30]}}
    values = np.random.default_rng(11).normal(size=300) * np.repeat([earlier, later], [200, 100])
    found = feed(estimator("x", priors, sigma="s", interval=1.0), values)
    assert (found.estimate().health.restarts, warnings(found)) == (0, {"poor_fit"})
    assert ("rose" if later > earlier else "fell") in said(found)
    assert belief(found, "s").mean == pytest.approx(later, rel=0.2)
    assert sds_off(found, "x", 0.0) < 3


def test_a_steady_model_does_not_win_by_borrowing_its_rival_s_drift():
    stream = table("x", LEVEL, interval=1.0)
    drifting = {"x": LEVEL["x"] | {"drift": 0.2}}
    stream["models"]["drifting"] = {"formula": "x", "parameters": drifting}
    rng = np.random.default_rng(12)
    values = np.cumsum(0.1 * rng.normal(size=1500)) + rng.normal(size=1500)
    assert feed(Estimator.from_dict(stream), values).estimate().best_model == "drifting"


def test_an_alarm_that_comes_just_as_the_history_is_pooled():
    for quiet in range(504, 512):
        values = np.random.default_rng(14).normal(size=quiet + 20)
        values[quiet:] += 6
        found = estimator("x", LEVEL, window=16)
        assert sds_off(feed(found, values), "x", 6.0) < 3


def test_times_of_arrival_change_no_estimate_of_a_steady_config_but_only_a_drift_s_unit():
    rng = np.random.default_rng(13)
    values = np.cumsum(0.2 * rng.normal(size=300)) + rng.normal(size=300)
    results = []
    for arrivals in (np.arange(300.0), np.sort(np.r_[0, rng.uniform(0, 1196, 298), 1196])):
        found = estimator("x", LEVEL)
        for value, arrived in zip(values, arrivals, strict=True):
            found.absorb(Measurement(value=value), arrived)
        results.append(found.estimate().models["m"])
    assert results[0].parameters == results[1].parameters
    assert results[0].drift["x"].mean == pytest.approx(2 * results[1].drift["x"].mean)
