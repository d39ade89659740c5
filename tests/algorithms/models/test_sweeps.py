import numpy as np
import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError, MeasurementError
from nextshot.algorithms.linear import linear_parameters
from nextshot.algorithms.models.catalogue import units_of
from nextshot.daemon.offline import load, save
from support.streams import closed_loop, sds_off, table, written

NAMES = ["first", "run 2.csv", "third"]
AMPLITUDES = [0.4, 1.5, 0.9]
TIMES = np.linspace(0, 100, 21)
PRIORS = {"T1": {"loguniform": [1, 300]}, "a": {"uniform": [0, 2], "per": "sweep"}}


def stream(formula="a*exp(-t/T1)", priors=PRIORS, sweeps=NAMES, **keys):
    settings = {"t": {"min": 0, "max": 100}, "sweep": {"values": sweeps}}
    return table(formula, priors, **{"settings": settings, "sigma": 0.02} | keys)


def with_model(**model):
    return stream() | {"models": {"m": {"parameters": PRIORS} | model}}


def fitted(config, noises=(0.02, 0.02, 0.02)):
    found, rng = Estimator.from_dict(config), np.random.default_rng(0)
    sweeps = config["settings"]["sweep"]["values"]
    for sweep, a, noise in zip(sweeps, AMPLITUDES, noises, strict=True):
        found.tell({"t": TIMES, "sweep": sweep}, rng.normal(a * np.exp(-TIMES / 23), noise))
    return found


@pytest.mark.parametrize(
    "model", [{"formula": "a*exp(-t/T1)"}, {"function": lambda t, a, T1: a * np.exp(-t / T1)}]
)
def test_it_gives_what_a_term_for_each_sweep_does(model):
    terms = " + ".join(f"b{k}*(sweep == {name!r})" for k, name in enumerate(NAMES))
    priors = {"T1": PRIORS["T1"]} | {f"b{k}": {"uniform": [0, 2]} for k in range(3)}
    by_hand = fitted(stream(f"({terms})*exp(-t/T1)", priors))
    found = fitted(with_model(**model))
    for ours, theirs in [("T1", "T1"), *((f"a[{x}]", f"b{k}") for k, x in enumerate(NAMES))]:
        right = written(by_hand, theirs)
        assert written(found, ours).mean == pytest.approx(right.mean, abs=0.1 * right.sd)
        assert written(found, ours).sd == pytest.approx(right.sd, rel=0.1)


def test_an_amplitude_stays_linear():
    [model] = Estimator.from_dict(stream()).models
    assert linear_parameters(model.formulas.values(), model.space.names) == model.space.names[1:]


def test_derived_quantities_and_constraints_are_for_each_sweep_or_name_one():
    derived = {"area": {"formula": "part", "unit": "V s"}, "ratio": "a['run 2.csv']/a[first]"}
    model = {"define": {"part": "a*T1"}, "derived": derived, "constraints": ["a > 0.1"]}
    found = fitted(with_model(formula="part/T1*exp(-t/T1)", **model))
    quantities = found.estimate().models["m"].derived
    assert list(quantities) == [*(f"area[{name}]" for name in NAMES), "ratio"]
    assert quantities["area[third]"].mean == pytest.approx(0.9 * 23, rel=0.05)
    assert quantities["ratio"].mean == pytest.approx(1.5 / 0.4, rel=0.1)
    assert units_of(found.config.models["m"])["area[third]"] == "V s"
    assert [x.text for x in found.models[0].space.constraints] == [f"a[{x}] > 0.1" for x in NAMES]


def test_sweeps_may_be_numbers_and_a_reading_must_be_of_one():
    found = fitted(stream(sweeps=[4, -0.5, 1e-3], derived={"gap": "a[-0.5] - a[4.0]"}))
    for name, truth in zip(("a[4]", "a[-0.5]", "a[0.001]"), AMPLITUDES, strict=True):
        assert sds_off(found, name, truth) < 3
    found.tell({"t": 0, "sweep": 4.0001}, 0.4)
    with pytest.raises(MeasurementError, match="3 is not one of its values"):
        found.tell({"t": 0, "sweep": [4, 3, -0.5]}, [0.4, 0.4, 1.5])


def test_each_sweep_may_have_its_own_noise():
    priors = PRIORS | {"s": {"loguniform": [1e-3, 1], "per": "sweep"}}
    noises = (0.01, 0.1, 0.03)
    found = fitted(stream(priors=priors, sigma="s"), noises)
    assert max(sds_off(found, f"s[{x}]", sd) for x, sd in zip(NAMES, noises, strict=True)) < 3


def test_one_sweep_may_have_its_own_prior_and_all_is_saved(tmp_path):
    found = fitted(stream(priors=PRIORS | {"a[first]": {"fixed": 0.4}}))
    assert list(found.estimate().models["m"].parameters) == ["T1", "a[run 2.csv]", "a[third]"]
    save(found, tmp_path / "saved")
    assert load(tmp_path / "saved").estimate() == found.estimate()


def test_a_builtin_takes_it_and_a_loop_meets_the_goal_in_every_sweep():
    priors = {
        "T1": {"loguniform": [5, 50], "per": "qubit", "unit": "us"},
        "a": {"uniform": [0.8, 1.2]},
        "c": {"fixed": 0},
    }
    settings = {"delay": {"min": 0, "max": 100}, "qubit": {"values": ["q0", "q1"]}}
    config = stream(settings=settings, target=["T1"], stop={"sd": {"T1": 1.0}})
    found, system = closed_loop(
        config | {"models": {"m": {"builtin": "t1", "parameters": priors}}}, 60
    )
    assert found.config.stop.sd == {"T1[q0]": 1.0, "T1[q1]": 1.0}
    assert units_of(found.config.models["m"])["rate[q1]"] == "1/us"
    for name in ("T1[q0]", "T1[q1]"):
        assert written(found, name).sd < 1
        assert sds_off(found, name, system.truth[name]) < 4


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (stream(priors=PRIORS | {"a": {"fixed": 1, "per": "swep"}}), "did you mean 'sweep'"),
        (stream(priors=PRIORS | {"a": {"fixed": 1, "per": "t"}}), "t needs a list of values"),
        (stream(sweeps=list(range(65))), "64 at most"),
        (stream(priors=PRIORS | {"a[frist]": {"fixed": 1}}), r"did you mean 'a\[first\]'"),
        (stream(derived={"x": "a[frist]"}), r"derived.x: .*did you mean 'a\[first\]'"),
        (stream("exp(-t/T1)"), "does not use it"),
    ],
)
def test_a_mistake_is_named(config, message):
    with pytest.raises(ConfigError, match=message):
        Estimator.from_dict(config)
