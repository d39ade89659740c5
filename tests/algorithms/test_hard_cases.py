"""What trips up estimators of this kind: each must end right, or say that it is unsure."""

import numpy as np
import pytest

from nextshot.algorithms import Estimator
from support.streams import (
    belief,
    closed_loop,
    estimator,
    evidence,
    follow,
    fringe,
    sds_off,
    table,
    warnings,
    written,
)

LEVEL = {"x": {"normal": [0, 100]}}
SWEEP = {"t": {"min": 0, "max": 10}}


def feed(found, values):
    for value in values:
        found.tell({}, value)
    return found


def noise(seed, count):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("engine", ["auto", "rejection", "population"])
@pytest.mark.parametrize("drift", [0.0, 0.01, 0.6])
def test_what_is_never_observed_stays_as_wide_as_its_prior(engine, drift):
    priors = {"a": {"normal": [3e9, 1e4], "drift": drift}, "b": {"normal": [0, 1e4]}}
    found = estimator("a + b", priors, engine=engine, interval=1.0)
    count = 150 if engine == "population" else 3000
    feed(found, 3e9 + noise(0, count) + drift * np.cumsum(noise(1, count)))
    assert belief(found, "b").sd == pytest.approx(1e4 / np.sqrt(2), rel=0.15)
    assert abs(belief(found, "b").mean) < 0.3e4


def test_a_ridge_between_uniform_priors_keeps_its_length():
    found = estimator("a + b", {name: {"uniform": [0, 10]} for name in "ab"}, sigma=0.1)
    feed(found, 6 + 0.1 * noise(1, 1500))
    assert (belief(found, "a").mean, belief(found, "a").sd) == pytest.approx((3, 3**0.5), rel=0.1)


@pytest.mark.parametrize("engine", ["auto", "rejection", "population"])
@pytest.mark.parametrize("wild", [50.0, -1e30])
def test_one_wild_reading_is_set_aside_and_counted(engine, wild):
    values = noise(2, 60)
    found = feed(estimator("x", LEVEL, engine=engine), [*values[:30], wild, *values[30:]])
    assert belief(found, "x").mean == pytest.approx(values.mean(), abs=0.02)
    health = found.estimate().health
    assert (found.count, health.outliers, health.restarts) == (61, 1, 0)


@pytest.mark.parametrize("sigma", [1.0, "s"])
@pytest.mark.parametrize("drift", [0.0, 0.001])
def test_a_wild_first_reading_does_not_hold_the_estimate(sigma, drift):
    priors = {"x": {"normal": [0, 100], "drift": drift}}
    priors |= {"s": {"loguniform": [0.1, 3]}} if sigma == "s" else {}
    found = feed(estimator("x", priors, sigma=sigma, interval=1.0), [80.0, *noise(3, 80)])
    assert abs(belief(found, "x").mean) < 0.5
    assert belief(found, "x").sd < 0.2


@pytest.mark.parametrize(
    ("stream", "truth", "draw", "junk"),
    [
        (
            {"noise": "gaussian", "sigma": 0.05},
            0.3,
            lambda r: r.normal(0.3, 0.05),
            lambda r: r.uniform(0.5, 1),
        ),
        (
            {"noise": "binomial", "shots": 200},
            0.3,
            lambda r: r.binomial(200, 0.3),
            lambda r: r.integers(100, 200),
        ),
        ({"noise": "poisson"}, 0.3, lambda r: r.poisson(0.3), lambda r: r.integers(8, 40)),
    ],
)
def test_expected_outliers_are_set_aside_for_every_kind_of_noise(stream, truth, draw, junk):
    rng = np.random.default_rng(4)
    found = estimator("x", {"x": {"uniform": [0, 1]}}, outliers=0.1, **stream)
    feed(found, [junk(rng) if i % 10 == 3 else draw(rng) for i in range(400)])
    assert sds_off(found, "x", truth) < 3
    assert found.estimate().health.outliers == pytest.approx(40, abs=3)
    assert warnings(found) == set()


def test_no_reading_is_set_aside_when_outliers_is_zero():
    found = feed(estimator("x", LEVEL, outliers=0), [0.0] * 9 + [50.0])
    assert written(found, "x").mean == pytest.approx(5, abs=0.1)
    assert found.estimate().health.outliers == 0
    assert warnings(found) & {"poor_fit", "moving"}


def test_a_wild_last_reading_is_a_glitch_until_another_bears_it_out():
    found = feed(estimator("x", LEVEL), [*noise(4, 100), 20.0])
    assert (abs(belief(found, "x").mean) < 0.5, found.estimate().health.outliers) == (True, 1)
    feed(found, [20.5])
    assert belief(found, "x").mean == pytest.approx(20.25, abs=0.2)
    assert "changed" in warnings(found)


def test_a_burst_of_junk_is_reported_and_leaves_the_estimate_alone():
    found = feed(estimator("x", {"x": {"uniform": [-5, 5]}}), noise(5, 100))
    before = belief(found, "x")
    feed(found, [999.0] * 100)
    assert {"lock_lost", "outliers"} <= warnings(found)
    assert belief(found, "x").mean == pytest.approx(before.mean, abs=0.01)
    feed(found, noise(6, 60))
    assert found.estimate().health.restarts == 0
    assert "lock_lost" not in warnings(found)


def test_the_result_does_not_depend_on_the_units():
    results = []
    for unit in (1.0, 1e9):
        priors = {
            "f": {"uniform": [2.8 * unit, 2.9 * unit]},
            "w": {"loguniform": [1e-3 * unit, 2e-2 * unit]},
        }
        settings = {"x": {"min": 2.8 * unit, "max": 2.9 * unit}}
        found = estimator("1/(1 + ((x - f)/w)**2)", priors, sigma=0.1, settings=settings)
        for x, error in zip(np.linspace(2.8, 2.9, 80), 0.1 * noise(7, 80), strict=True):
            found.tell({"x": x * unit}, 1 / (1 + ((x - 2.87) / 0.004) ** 2) + error)
        results.append(
            (belief(found, "f").mean / unit, belief(found, "f").sd / unit, evidence(found))
        )
    (mean, sd, log_evidence), other = results
    assert other[0] == pytest.approx(mean, abs=0.05 * sd)
    assert other[1] == pytest.approx(sd, rel=0.03)
    assert other[2] == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.parametrize("times", [2, 4, 15])
def test_an_understated_sigma_is_reported_and_widens_the_error_bars(times):
    found = feed(estimator("x", LEVEL), times * noise(8, 1500))
    assert "poor_fit" in warnings(found)
    assert belief(found, "x").sd == pytest.approx(times / np.sqrt(1500), rel=0.3)
    assert sds_off(found, "x", 0) < 3.5


def test_a_wrong_model_is_reported_even_though_sigma_is_learnt():
    priors = {"a": {"normal": [0, 9]}, "b": {"normal": [0, 9]}, "s": {"loguniform": [0.01, 9]}}
    found = estimator("a + b*t", priors, sigma="s", settings=SWEEP)
    for t, error in zip(np.linspace(0, 10, 80), 0.1 * noise(9, 80), strict=True):
        found.tell({"t": t}, np.sin(t / 2) + error)
    assert "poor_fit" in warnings(found)
    assert found.estimate().health.restarts == 0


@pytest.mark.parametrize(("window", "drift"), [(32, 0.0), (4096, 0.0), (4096, 1e-4)])
def test_a_frequency_of_either_sign_stays_ambiguous(window, drift):
    rng = np.random.default_rng(10)
    found = estimator(
        "cos(f*t)",
        {"f": {"uniform": [-3, 3], "drift": drift}},
        sigma=0.2,
        settings=SWEEP,
        window=window,
        interval=1.0,
    )
    for t in np.r_[np.linspace(0, 10, 30), rng.uniform(0, 10, 700)]:
        found.tell({"t": t}, np.cos(1.7 * t) + 0.2 * rng.normal())
    summary, health = belief(found, "f"), found.estimate().health
    assert (summary.low, summary.high) == pytest.approx((-1.7, 1.7), abs=0.02)
    assert abs(summary.mean) < 0.7
    assert (health.modes, health.state) == (2, "searching")
    assert "ambiguous" in warnings(found)


@pytest.mark.parametrize("engine", ["auto", "population", "rejection"])
def test_a_formula_that_is_nan_over_part_of_the_prior(engine):
    found = estimator("sqrt(x)", {"x": {"uniform": [-20, 10]}}, sigma=0.1, engine=engine)
    found.ask()
    feed(found, 2 + 0.1 * noise(11, 50))
    assert sds_off(found, "x", 4) < 3
    assert belief(found, "x").sd == pytest.approx(0.4 / np.sqrt(50), rel=0.15)


def test_a_setting_at_which_the_formula_is_always_nan_costs_only_that_reading():
    found = estimator("sin(x*t)/t", {"x": {"uniform": [0, 0.1]}}, sigma=0.01, settings=SWEEP)
    for t in [0.0, 1.0, 2.0, 0.0, 3.0]:
        found.tell({"t": t}, 0.05)
        assert np.isfinite(found.ask().settings["t"])
    assert sds_off(found, "x", 0.05) < 1
    assert found.estimate().health.outliers == 2


@pytest.mark.parametrize("drift", [0.0, 0.002])
@pytest.mark.parametrize("truth", [3.13, -3.14, 0.5])
def test_a_phase_near_the_seam_is_one_narrow_lump(truth, drift):
    prior = {"phi": {"uniform": [-np.pi, np.pi], "drift": drift}}
    stream = table("cos(t + phi)", prior, sigma=0.3, settings=SWEEP, interval=1.0)
    found, system = closed_loop(stream, 60, truth={"phi": truth})
    summary = written(found, "phi")
    assert -np.pi <= summary.mean <= np.pi
    assert summary.sd < 0.06
    assert summary.low < summary.mean < summary.high < summary.low + 0.3
    assert abs(np.angle(np.exp(1j * (summary.mean - system.truth["phi"])))) < 3.5 * summary.sd
    assert warnings(found) == set()


@pytest.mark.parametrize(
    ("prior", "value"), [({"uniform": [0, 5]}, 5.5), ({"normal": [0, 0.5]}, 4.0)]
)
def test_an_estimate_held_back_by_its_prior_says_so(prior, value):
    assert "at_edge" in warnings(feed(estimator("x", {"x": prior}), value + noise(12, 50)))
    assert "at_edge" not in warnings(feed(estimator("x", {"x": prior}), 1 + noise(12, 50)))


@pytest.mark.parametrize("sigma", [0.02, "s"])
def test_a_long_sweep_that_meets_its_peak_late_is_no_jump(sigma):
    priors = {"f": {"uniform": [0, 10]}, "w": {"loguniform": [0.01, 1]}, "a": {"uniform": [0, 2]}}
    priors |= {"s": {"loguniform": [1e-3, 1]}} if sigma == "s" else {}
    found = estimator("a*exp(-((t - f)/w)**2)", priors, sigma=sigma, settings=SWEEP)
    for t, error in zip(np.linspace(0, 10, 700), 0.02 * noise(13, 700), strict=True):
        found.tell({"t": t}, np.exp(-(((t - 9.3) / 0.04) ** 2)) + error)
    health = found.estimate().health
    assert (health.restarts, health.outliers, health.warnings) == (0, 0, [])
    assert sds_off(found, "f", 9.3) < 3.5
    assert belief(found, "f").sd < 1e-3


@pytest.mark.parametrize("size", [1.5, 5, 40])
@pytest.mark.parametrize("drift", [0.0, 0.001])
def test_a_jump_of_any_size_is_followed(size, drift):
    found = estimator("x", {"x": {"normal": [0, 100], "drift": drift}}, interval=1.0)
    feed(found, np.r_[noise(14, 600), size + noise(15, 600)])
    assert sds_off(found, "x", size) < 3.5
    assert (belief(found, "x").sd, warnings(found)) == (pytest.approx(0.05, abs=0.05), {"changed"})


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_fringe_is_found_and_found_again_after_a_jump(seed):
    found, system = closed_loop(fringe(), 80, seed)
    assert sds_off(found, "f", system.truth["f"]) < 3.5
    system.truth["f"] += 1.37 if system.truth["f"] < 4 else -1.37
    follow(found, system, 120)
    assert "changed" in warnings(found)
    assert sds_off(found, "f", system.truth["f"]) < 3.5
    assert belief(found, "f").sd < 0.005


def test_a_drift_that_the_model_does_not_allow_is_never_passed_over_in_silence():
    found = estimator("x", LEVEL)
    noticed = set()
    for block in np.split(np.linspace(0, 3, 6000) + noise(16, 6000), 30):
        noticed |= warnings(feed(found, block))
    assert "moving" in noticed


def test_a_losing_model_never_restarts_the_stream_and_can_come_back():
    models = {
        name: {"formula": "x", "parameters": {"x": {"fixed": at}}}
        for name, at in (("low", 0), ("high", 2))
    }
    found = Estimator.from_dict({"noise": "gaussian", "sigma": 1, "seed": 0, "models": models})
    result = feed(found, noise(17, 2000)).estimate()
    assert (result.best_model, result.health.restarts, result.health.warnings) == ("low", 0, [])
    assert feed(found, 2 + noise(18, 200)).estimate().models["high"].probability > 0.99


@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_a_drift_rate_is_learnt_from_a_range(rate):
    found = estimator("x", {"x": {"normal": [0, 10], "drift": [0.003, 3.0]}}, interval=1.0)
    walk = rate * np.cumsum(noise(19, 900))
    learnt = feed(found, walk + noise(20, 900)).estimate().models["m"].drift["x"]
    assert learnt.low < rate < learnt.high < 5 * learnt.low
    assert sds_off(found, "x", walk[-1]) < 3


def test_a_drifting_parameter_leaves_its_prior_but_not_its_limits():
    prior = {"uniform": [0, 1], "drift": 0.3}
    ramp = np.linspace(0.5, 6, 60)
    free = feed(estimator("x", {"x": prior}, interval=1.0), ramp)
    held = feed(estimator("x", {"x": {**prior, "limits": [0, 4]}}, interval=1.0), ramp)
    assert belief(free, "x").mean > 5
    assert 3 < belief(held, "x").mean < belief(held, "x").high <= 4


def test_a_drifting_frequency_is_tracked_beside_steady_unknowns():
    stream = fringe(interval=1.0)
    stream["models"]["m"]["parameters"]["f"]["drift"] = 0.002
    found, system = closed_loop(stream, 300, seed=1)
    assert found.estimate().health.state == "tracking"
    assert all(sds_off(found, name, truth) < 3.5 for name, truth in system.truth.items())
    assert belief(found, "f").sd < 0.012


@pytest.mark.parametrize("engine", ["auto", "population"])
def test_readings_that_have_left_the_window_still_count(engine):
    rng = np.random.default_rng(21)
    t = rng.uniform(0, 10, 600)
    y = 2 * np.exp(-t / 3) + 0.1 * rng.normal(size=600)
    results = []
    for window in (32, 4096):
        priors = {"a": {"uniform": [0, 5]}, "T": {"loguniform": [0.1, 100]}}
        found = estimator(
            "a*exp(-t/T)", priors, sigma=0.1, settings=SWEEP, window=window, engine=engine
        )
        for each in zip(t, y, strict=True):
            found.tell({"t": each[0]}, each[1])
        results.append((belief(found, "T"), evidence(found)))
    (folded, folded_evidence), (whole, whole_evidence) = results
    assert folded.mean == pytest.approx(whole.mean, abs=0.4 * whole.sd)
    assert folded.sd == pytest.approx(whole.sd, rel=0.15)
    assert folded_evidence == pytest.approx(whole_evidence, abs=1)


def test_intervals_cover_the_truth_about_as_often_as_they_say():
    covered = []
    for seed in range(30):
        found, system = closed_loop(fringe(), 25, seed)
        covered += [
            belief(found, n).low <= truth <= belief(found, n).high
            for n, truth in system.truth.items()
        ]
    assert 0.87 <= np.mean(covered) < 1


def test_a_first_trace_far_from_the_priors_mean_raises_no_alarm():
    found = estimator("a*t", {"a": {"normal": [0, 10]}}, settings=SWEEP)
    t = np.linspace(0, 10, 200)
    found.tell({"t": t}, 25 * t + noise(22, 200))
    assert warnings(found) == set()


@pytest.mark.parametrize("engine", ["auto", "rejection"])
@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_a_sharp_reading_past_a_limit_leaves_the_estimate_inside(engine, drift):
    prior = {"normal": [0.5, 1], "drift": drift, "limits": [0, 1]}
    found = estimator("x", {"x": prior}, sigma=0.2, interval=1.0, engine=engine)
    feed(found, [0.7] * 9)
    for _ in range(3):
        found.tell({}, 1.05 if drift else 1.02, sigma=0.005)
        assert 0 <= belief(found, "x").low <= belief(found, "x").high <= 1
        assert np.isfinite(evidence(found))


def test_a_learnt_sigma_that_drifts_stays_positive():
    priors = {"x": {"normal": [0, 1]}, "s": {"uniform": [0.01, 1], "drift": 0.02}}
    found = feed(
        estimator("x", priors, sigma="s", interval=1.0, particles=400), 0.05 * noise(23, 120)
    )
    assert 0 < belief(found, "s").low < 0.05 < belief(found, "s").high
    assert evidence(found) > 100  # knowing the truth would give about 190


def test_a_phase_is_found_again_after_a_gap_that_lost_it():
    prior = {"p": {"uniform": [0, 2 * np.pi], "drift": 0.02}}
    found = estimator("0.5 + 0.45*cos(p + t)", prior, noise="binomial", shots=1, settings=SWEEP)
    rng = np.random.default_rng(24)
    for time in np.r_[0:100, 1e6 + np.arange(150)]:
        t, phase = found.ask().settings["t"], 1.0 if time < 100 else 4.0
        found.tell({"t": t}, int(rng.random() < 0.5 + 0.45 * np.cos(phase + t)), time=time)
    assert belief(found, "p").sd < 0.4
    assert sds_off(found, "p", 4.0) < 3.5


def test_a_frequency_that_aliases_only_on_the_grid_is_not_taken_for_periodic():
    settings = {"t": {"min": 0, "max": 30, "step": 1}}
    found = estimator("sin(2*pi*f*t)", {"f": {"uniform": [0, 1]}}, sigma=0.05, settings=settings)
    t = np.arange(30) + 0.04
    found.tell({"t": t}, np.sin(2 * np.pi * 0.998 * t) + 0.05 * noise(25, 30))
    assert belief(found, "f").mean == pytest.approx(0.998, abs=0.001)


def test_widening_a_drifting_parameter_does_not_depend_on_where_it_started():
    sds = [
        belief(
            feed(
                estimator("x", {"x": {"normal": [0, start], "drift": 0.1}}, interval=1.0),
                3 * noise(26, 600),
            ),
            "x",
        ).sd
        for start in (0.01, 100)
    ]
    # From the filter that knows the true noise, to the one as written scaled by it.
    assert all(0.52 < sd < 1.0 for sd in sds)


def test_an_understated_sigma_does_not_make_a_needless_model_certain():
    stream = table("a", {"a": {"normal": [0, 30]}}, settings=SWEEP)
    priors = {name: {"normal": [0, 30]} for name in "ab"}
    stream["models"]["sloping"] = {"formula": "a + b*(t - 5)", "parameters": priors}
    found, t = Estimator.from_dict(stream), np.linspace(0, 10, 250)
    scatter = noise(27, 250)
    scatter += (0.03 - np.polyfit(t, scatter, 1)[0]) * (t - 5)  # a chance slope of 1.4 sd
    found.tell({"t": t}, 5 * scatter)
    sloping = found.estimate().models["sloping"]
    assert sloping.log_evidence > evidence(found) + 10
    assert sloping.probability < 0.9


def test_a_prior_in_the_wrong_unit_is_reported_as_teaching_nothing():
    priors = {"f": {"uniform": [5.9, 6.1]}, "c": {"normal": [1, 1]}}
    settings = {"x": {"min": 5.9e9, "max": 6.1e9}}
    found = estimator("c - 1/(1 + ((x - f)/1e6)**2)", priors, settings=settings, target=["f"])
    for error in noise(28, 60):
        found.tell(found.ask().settings, 1 + error)
    assert warnings(found) == {"uninformed"}


def test_a_random_walk_that_a_learnt_sigma_absorbs_is_reported():
    priors = {"x": {"normal": [0, 100]}, "s": {"loguniform": [0.1, 10]}}
    found = estimator("x", priors, sigma="s")
    assert "moving" in warnings(feed(found, 0.1 * np.cumsum(noise(29, 900)) + noise(30, 900)))
