import math
import sys

import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp

from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.models.plain_function import call_watcher
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.daemon.offline import fit
from support.streams import evidence, follow, quadrature, sds_off, warnings, written

TIME = {"t": {"min": 0, "max": 5}}
LIFETIME = {"T": {"loguniform": [0.3, 30]}}
FRINGE = {"f": {"uniform": [0.2, 4]}, "T": {"loguniform": [1, 20]}, "a": {"uniform": [0.5, 1.5]}}


def stream(function, priors=LIFETIME, model=(), **keys):
    models = {"m": {"function": function, "parameters": priors, **dict(model)}}
    return {"noise": "gaussian", "sigma": 0.1, "seed": 1, "settings": TIME, "models": models} | keys


def fringe(t, f, T, a):
    return a * np.exp(-t / T) * np.cos(2 * np.pi * f * t)


def plain_fringe(t, f, T, a):
    return fringe(t, float(f), float(T), float(a))


def sweep(points, seed=0):
    t = np.linspace(0, 5, points)
    return t, fringe(t, 2.2, 4, 1) + np.random.default_rng(seed).normal(0, 0.1, points)


@pytest.fixture
def calls():
    names = []
    token = call_watcher.set(names.append)
    yield names
    call_watcher.reset(token)


def by_solve_ivp(t, T):
    assert isinstance(T, float)
    assert (np.diff(t) > 0).all()
    return solve_ivp(lambda _, y: -y / T, (0, 5), [1], t_eval=t, rtol=1e-6, atol=1e-9).y[0]


@pytest.mark.parametrize(
    "function",
    [
        by_solve_ivp,
        lambda t, T: solve_ivp(lambda _, y: -y / T, (t[0], t[-1]), [1], t_eval=t, rtol=1e-6).y[0],
        lambda t, T: odeint(lambda y, _: -y / T, 1, t),
        lambda t, T: math.exp(-t / T),
        lambda t, T: np.array([np.exp(-each / T) for each in t]),
        lambda t, T: np.exp(-t / T) if T > 0 else 0,
    ],
)
def test_each_style_predicts_the_same_for_times_in_any_order(function):
    [model] = Estimator.from_dict(stream(function)).models
    t, T = np.array([[3.0], [0.5], [3.0], [1.0]]), np.array([2.0, 7.0, 2.0])
    assert model.plain_function
    assert model.respond({"t": t, "T": T}, (4, 3))[0] == pytest.approx(np.exp(-t / T), abs=1e-4)


@pytest.mark.parametrize(
    ("times", "values"), [([1.0], [0.9]), ([0.5, 1, 2, 4], [0.8, 0.5, 0.4, 0.1])]
)
def test_a_skewed_posterior_and_its_evidence_are_those_of_quadrature(times, values):
    found = Estimator.from_dict(stream(lambda t, T: np.exp(-t / float(T))))
    found.tell({"t": times}, values)
    T = np.linspace(0.3, 30, 30_001)
    squares = np.square((np.exp(-np.outer(1 / T, times)) - values) / 0.1)
    log_density = (-squares / 2 - np.log(0.1 * np.sqrt(2 * np.pi))).sum(1) - np.log(T * np.log(100))
    mean, sd, _, _, log_evidence = quadrature(T, log_density)
    assert written(found, "T").mean == pytest.approx(mean, abs=0.15 * sd)
    assert written(found, "T").sd == pytest.approx(sd, rel=0.12)
    assert evidence(found) == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.parametrize("points", [60, 1500])
def test_a_fit_is_as_with_arrays_in_few_calls_however_long_the_sweep(points, calls):
    data = dict(zip(("t", "value"), sweep(points), strict=True))
    ours, theirs = (fit(stream(each, FRINGE), data) for each in (plain_fringe, fringe))
    assert 0 < len(calls) < 4000
    assert "takes only plain numbers" in repr(ours)
    assert not ours.estimate.health.warnings
    for name, right in theirs.parameters.items():
        assert ours.parameters[name].mean == pytest.approx(right.mean, abs=0.2 * right.sd)
        assert ours.parameters[name].sd == pytest.approx(right.sd, rel=0.12)


def test_a_loop_closes_and_a_snapshot_carries_on_exactly(calls):
    found = Estimator.from_dict(stream(plain_fringe, FRINGE, target=["f"]))
    system = SimulatedSystem(found.config, truth={"f": 2.2, "T": 4, "a": 1})
    follow(found, system, 40)
    assert len(calls) < 40 * 200
    restored = Estimator.restore(found.config, found.snapshot())
    found.estimate()
    for _ in range(15):
        design = found.ask()
        assert design == restored.ask()
        measurement = system.measure(design.settings)
        found.absorb(measurement)
        restored.absorb(measurement)
    assert found.estimate() == restored.estimate()
    assert sds_off(found, "f", 2.2) < 3.5
    assert written(found, "f").sd < 0.004


@pytest.mark.parametrize(("change", "codes", "most_calls"), [(0, [], 100), (1, ["moving"], 400)])
def test_a_slow_drift_in_a_loop_is_followed_and_costs_only_then(change, codes, most_calls, calls):
    def decay(t, T):
        return np.exp(-t / float(T))

    found = Estimator.from_dict(stream(decay, sigma=0.02))
    rng = np.random.default_rng(0)
    for lifetime in np.linspace(3, 3 + change, 150):
        settings = found.ask().settings
        found.tell(settings, decay(settings["t"], lifetime) + rng.normal(0, 0.02))
    said = found.estimate().health.warnings
    assert [each.code for each in said] == codes
    assert not any("drift =" in each.message for each in said)
    assert sds_off(found, "T", 3 + change) < 3
    assert len(calls) < 150 * most_calls


def test_two_answers_that_fit_alike_are_both_kept():
    found = Estimator.from_dict(stream(plain_fringe, FRINGE | {"f": {"uniform": [-3, 3]}}))
    t, values = sweep(60)
    found.tell({"t": t}, values)
    assert "ambiguous" in warnings(found)
    assert np.mean(found.sample(2000)["f"] > 0) == pytest.approx(0.5, abs=0.1)


def test_a_wrong_shape_is_still_noticed():
    found = Estimator.from_dict(stream(plain_fringe, FRINGE))
    t, values = sweep(200)
    found.tell({"t": t}, values + 0.3 * np.exp(-np.square(t - 3)))
    assert "poor_fit" in warnings(found)


def test_it_is_weighed_fairly_against_a_formula():
    config = stream(plain_fringe, FRINGE)
    config["models"]["same"] = {"formula": "a*exp(-t/T)*cos(2*pi*f*t)", "parameters": FRINGE}
    found = Estimator.from_dict(config)
    for t, value in zip(*sweep(45), strict=True):
        found.tell({"t": t}, value)
    assert found.estimate().models["m"].probability == pytest.approx(0.5, abs=0.1)
    assert found.interim_estimate().models["m"].probability == pytest.approx(0.5, abs=0.4)


def test_sweeps_channels_and_a_learnt_sigma_work_together():
    def turning(t, f, a):
        return complex(a) * np.exp(2j * np.pi * f * t)

    priors = {
        "f": {"uniform": [0, 1]},
        "a": {"uniform": [0, 2], "per": "run"},
        "s": {"loguniform": [0.01, 1]},
    }
    settings = TIME | {"run": {"values": ["x", "y"]}}
    found = Estimator.from_dict(stream(turning, priors, settings=settings, sigma="s"))
    t, rng = np.linspace(0, 5, 20), np.random.default_rng(0)
    for run, a in (("x", 0.5), ("y", 1.5)):
        found.tell(
            {"t": t, "run": run}, turning(t, 0.4, a) + [0.1, 0.1j] @ rng.normal(size=(2, 20))
        )
    for name, truth in {"f": 0.4, "a[x]": 0.5, "a[y]": 1.5, "s": 0.1}.items():
        assert sds_off(found, name, truth) < 3.5
        assert written(found, name).sd < 0.03


def running_mean(t, T):
    return np.cumsum(np.exp(-t / float(T))) / np.arange(1, len(t) + 1)


def test_one_that_needs_the_whole_trace_gets_it():
    settings = {"t": {"min": 0, "max": 5, "step": 0.1}}
    found = Estimator.from_dict(stream(running_mean, model={"trace": "t"}, settings=settings))
    t = np.linspace(0, 5, 51)
    found.tell({"t": t[::5]}, running_mean(t, 2)[::5])
    assert sds_off(found, "T", 2) < 0.5


def test_where_the_mathematics_fails_is_ruled_out():
    found = Estimator.from_dict(stream(lambda t, T: t * math.sqrt(T - 2)))
    found.tell({"t": [1, 2, 3]}, [1, 2, 3])
    assert sds_off(found, "T", 3) < 0.5


def test_a_reading_that_it_refuses_is_the_one_left_out():
    t = np.array([1, 2, 5.5, 3, 4])
    result = fit(stream(by_solve_ivp), {"t": t, "value": np.exp(-t / 2)})
    assert result.estimate.count == 4
    assert "t_span" in " ".join(result.notes)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_fit_shows_its_calls_where_someone_is_watching(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit(stream(plain_fringe, FRINGE), dict(zip(("t", "value"), sweep(4), strict=True)))
    assert ("Fitting plain_fringe: call 1," in capsys.readouterr().err) == is_terminal


def picky(t, T):
    if T > 20:
        raise RuntimeError("no convergence")
    return t / T


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (stream(running_mean), 'depends on the others.*trace = "t"'),
        (stream(lambda t, T: t * float(T) * np.random.default_rng().random(len(t))), "on chance"),
        (stream(lambda t, T: t.missing), "AttributeError"),
        (stream(picky), "no convergence"),
        (stream(by_solve_ivp, engine="population"), "only plain numbers"),
        (stream(by_solve_ivp, {"T": {"uniform": [1, 2], "drift": 0.1}}), "a drift would call it"),
    ],
)
def test_what_cannot_work_is_refused_at_the_start(config, message):
    with pytest.raises(ConfigError, match=rf"models\.m\.function: .*{message}"):
        Estimator.from_dict(config)
