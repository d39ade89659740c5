"""The C filter, against quadrature and in closed loops."""

import math

import numpy as np
import pytest
from scipy import stats

from nextshot.algorithms.formula import FUNCTIONS, Formula
from nextshot.algorithms.simulation import SimulatedSystem
from support.compiled import (
    LINE,
    PRECESSION,
    QUADRATURES,
    filter_of,
    needs_compiler,
    plan_of,
    stream,
)

pytestmark = needs_compiler

NORMAL = {"normal": [1.0, 0.3]}
DECAY = "0.1 + 0.8*exp(-x*a*a)"
# Each has a stream, a setting and a value, and the likelihood of that value at a prediction.
ONE_READING = {
    "a shot": (stream(DECAY, {"a": NORMAL}, "binomial"), 1.0, 1, lambda p: p),
    "many shots": (
        stream(DECAY, {"a": NORMAL}, "binomial", shots=400),
        *(1.0, 130, lambda p: stats.binom.pmf(130, 400, p)),
    ),
    "fine fringes": (stream("sin(17*a*x)**2", {"a": NORMAL}, "binomial"), 3.1, 0, lambda p: 1 - p),
    "two answers": (stream("(a - x)**2", {"a": NORMAL}), 1.1, 0.3, stats.norm(0.3, 0.1).pdf),
    "sharp": (stream("exp(a) + x", {"a": NORMAL}, sigma=2e-3), 0.0, 4.0, stats.norm(4, 2e-3).pdf),
    "counts": (
        stream("40*exp(a*x/4) + 9*b*b", {"a": NORMAL, "b": NORMAL}, "poisson"),
        *(2.0, 85, lambda rate: stats.poisson.pmf(85, rate)),
    ),
}


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("case", ONE_READING)
def test_an_update_has_the_moments_and_the_evidence_of_quadrature(case, is_single):
    table, x, value, likelihood = ONE_READING[case]
    names = list(table["models"]["m"]["parameters"])
    axis = np.linspace(-1.0, 3.0, 100_001 if len(names) == 1 else 401)
    grid = np.reshape(np.meshgrid(*[axis] * len(names)), (len(names), -1))
    formula = Formula(table["models"]["m"]["formula"], [*names, "x"])
    prior = stats.norm(*NORMAL["normal"]).pdf(grid).prod(axis=0)
    weights = prior * likelihood(formula({"x": x, **dict(zip(names, grid, strict=True))}))
    mean = np.average(grid, axis=1, weights=weights)
    sd = np.average((grid - mean[:, None]) ** 2, axis=1, weights=weights) ** 0.5

    tracker = filter_of(table, is_single)
    assert tracker.tell([x, value, 0, 0]) == 0
    found_mean, found_sd = tracker.estimate()
    assert np.abs((found_mean - mean) / sd).max() < 0.02
    assert found_sd == pytest.approx(sd, rel=0.01)
    evidence = math.log(weights.sum() / prior.sum())
    assert tracker.fields["log_evidence"].item() == pytest.approx(evidence, abs=0.02)


def test_a_linear_model_with_drift_is_the_kalman_filter():
    revert = {"mean": 0.5, "time": 4.0}
    parameters = {"a": {**NORMAL, "drift": 0.2, "revert": revert}, "b": {**NORMAL, "drift": 0.05}}
    parameters |= dict.fromkeys("cde", NORMAL)
    tracker = filter_of(stream("a + b*x + c*x**2/9 + d*cos(x) + e*sin(x)", parameters))
    rng = np.random.default_rng(0)
    mean = np.ones(5)
    covariance = 0.09 * np.eye(5)
    evidence = 0.0
    for x, seconds in rng.uniform(0, 3, (60, 2)):
        keep = np.diag([math.exp(-seconds / 4), 1, 1, 1, 1])
        mean[0] = 0.5 + keep[0, 0] * (mean[0] - 0.5)
        added = [0.04 * 2 * (1 - keep[0, 0] ** 2), 0.0025 * seconds, 0, 0, 0]
        covariance = keep @ covariance @ keep + np.diag(added)
        slopes = np.array([1, x, x**2 / 9, math.cos(x), math.sin(x)])
        variance = slopes @ covariance @ slopes + 0.01
        residual = rng.normal(0, variance**0.5)
        assert tracker.tell([x, slopes @ mean + residual, 0, seconds]) == 0
        evidence += stats.norm.logpdf(residual, 0, variance**0.5)
        gain = covariance @ slopes / variance
        mean += gain * residual
        covariance -= np.outer(gain, gain) * variance
    found_mean, found_sd = tracker.estimate()
    assert found_mean == pytest.approx(mean, abs=1e-4)
    assert found_sd == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-4)
    assert tracker.fields["log_evidence"].item() == pytest.approx(evidence, abs=1e-3)


def test_a_long_stream_learns_nothing_of_what_it_never_sees():
    tracker = filter_of(stream("a + b + x", {"a": {**NORMAL, "drift": 0.05}, "b": NORMAL}))
    rng = np.random.default_rng(0)
    for level in 2 + np.cumsum(rng.normal(0, 0.05, 20_000)):
        tracker.tell([0.0, rng.normal(level, 0.1), 0, 1.0])
    # Only the first few readings say anything of b, and they nearly halve its variance.
    assert tracker.estimate()[1][1] == pytest.approx(0.3 / 2**0.5, rel=0.04)
    assert tracker.fields["restarts"].item() == 0
    assert tracker.fields["fit"].item() == pytest.approx(1, abs=0.25)


def test_every_function_and_operator_means_what_it_does_in_python():
    two = {"arctan2", "hypot", "minimum", "maximum", "power", "heaviside"}
    arguments = dict.fromkeys(two, "x, 0.4") | {"arccosh": "1 + x"}
    arguments |= {"where": "x > 0.5, x, -x", "clip": "x, 0.4, 0.6"}
    lacking = ("j0", "j1", "voigt_profile")
    terms = [f"{name}({arguments.get(name, 'x')})" for name in FUNCTIONS if name not in lacking]
    terms += ["-x % 0.25", "x % -0.25", "-x // 0.25", "0.2 < x <= 0.5", "1/2", "-x**2", "2**-x"]
    terms += ["x - (x - 1)", "x/(2*x)", "-(-x)", "(x > 0.5)/(1 + (x > 0))", "pi"]
    known = " + ".join(f"{index + 1}*({term})" for index, term in enumerate(terms))
    settings = {"x": {"min": 0.1, "max": 0.9}}
    tracker = filter_of(stream(f"a + {known}", {"a": NORMAL}, settings=settings, sigma=1e-7))
    for x in (0.3, 0.7):
        tracker.start(0)
        tracker.tell([x, 1.25 + Formula(known, ["x"])({"x": np.float64(x)}), 0, 0])
        assert tracker.estimate()[0] == pytest.approx([1.25], abs=1e-7)


def test_a_bad_reading_is_refused_by_its_code_and_changes_nothing():
    tracker = filter_of(PRECESSION)
    tracker.tell([1.0, 0.0, 1, 0, 1.0])
    before = tracker.fields.tobytes()
    for place, code, numbers in [
        (0, 1, [math.nan, math.inf, 0.0, 1e4]),
        (2, 2, [math.nan, math.inf, -1, 2, 0.5]),
        (4, 3, [math.nan, math.inf, -1e-9]),
    ]:
        for number in numbers:
            reading = [1.0, 0.0, 1, 0, 1.0]
            reading[place] = number
            assert tracker.tell(reading) == code
            tracker.ask()
            assert tracker.fields.tobytes() == before


def test_a_glitch_is_set_aside_and_understated_noise_shows_in_the_fit():
    tracker = filter_of(stream("a + 0*x", {"a": NORMAL}))
    rng = np.random.default_rng(0)
    for value in rng.normal(1.2, 0.1, 100):
        tracker.tell([1.0, value, 0, 0])
    before = np.array(tracker.estimate())
    for glitch in (3.0, -1e99):
        assert tracker.tell([1.0, glitch, 0, 0]) == 0
    assert np.array(tracker.estimate()) == pytest.approx(before, rel=1e-12)
    assert (tracker.fields["outliers"].item(), tracker.fields["restarts"].item()) == (2, 0)
    for value in rng.normal(1.2, 0.16, 400):
        tracker.tell([1.0, value, 0, 0])
    assert tracker.fields["fit"].item() > 1.5


def run(tracker, plan, system, steps):
    for _ in range(steps):
        settings = tracker.ask()
        read = system.measure(dict(zip(plan.config.settings, settings, strict=True))).value
        values = [read[name] for name in plan.channels] if isinstance(read, dict) else [read]
        assert tracker.tell([*settings, *values, *[0] * len(values), 1.0]) == 0


@pytest.mark.parametrize(
    ("table", "name", "jump", "sd"),
    [(PRECESSION, "w", 1.0, 0.08), (LINE, "f", 3.0, 0.15), (QUADRATURES, "phase", 2.5, 0.06)],
)
def test_it_tracks_and_finds_its_way_back_after_a_jump(table, name, jump, sd):
    plan = plan_of(table)
    tracker = filter_of(table)
    held = []
    for seed in range(8):
        system = SimulatedSystem(plan.config, seed)
        tracker.start(seed)
        for _ in range(2):
            run(tracker, plan, system, 300)
            means, sds = tracker.estimate()
            error = math.remainder(means[0] - system.truth[name], 2 * math.pi)
            held.append(abs(error) < 4 * sds[0] < 4 * sd)
            system.truth[name] += jump
        assert tracker.fields["restarts"].item() >= 1
    assert sum(held) >= 15


@pytest.mark.parametrize("is_single", [False, True])
def test_designs_keep_to_ranges_steps_lists_and_limits(is_single):
    settings = {
        "x": {"min": 0.1, "max": 9.95, "step": 0.3},
        "y": {"values": [4.0, 1.0, 2.5]},
        "z": {"min": 1e-3, "max": 0.7, "scale": "log"},
    }
    table = stream("a*x*y*z", {"a": NORMAL}, settings=settings, allowed=["x*y <= 7", "y > 1"])
    tracker = filter_of(table, is_single)
    designs = []
    for _ in range(200):
        designs.append(tracker.ask())
        tracker.tell([*designs[-1], math.prod(designs[-1]), 0, 0])
    x, y, z = np.transpose(designs)
    assert (x - 0.1) / 0.3 == pytest.approx(np.rint((x - 0.1) / 0.3), abs=1e-9)
    assert set(y) <= {2.5, 4.0}
    assert (x * y).max() <= 7 + 1e-9
    assert 1e-3 <= z.min() <= z.max() <= 0.7
    assert np.median(x * y * z) > 0.9 * 7 * 0.7


def test_rounding_lets_no_step_past_a_strict_limit():
    settings = {"x": {"min": 0.0, "max": 1.0, "step": 0.1}}
    tracker = filter_of(stream("a*(1 - x)", {"a": NORMAL}, settings=settings, allowed=["x > 0.3"]))
    assert tracker.ask() == [0.4]
