import numpy as np
import pytest

from nextshot.algorithms import syntax
from nextshot.algorithms.config import ModelConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.catalogue import expand, look_up, units_of
from nextshot.algorithms.models.model import compile_models
from support.starters import every_builtin, starter


def model(name, n=None, **changes):
    return starter(name, n).models[name].model_copy(update=changes)


def test_a_formula_is_left_alone():
    own = ModelConfig(formula="a", parameters={"a": {"fixed": 1}})
    assert expand(own) is own


def test_the_users_constraints_and_derived_quantities_are_added():
    own = model("lorentzian", 3, constraints=["w1 < w2"], derived={"gap": "f2 - f1", "Q1": "f1"})
    expanded = expand(own)
    assert expanded.constraints == ["f1 < f2", "f2 < f3", "w1 < w2"]
    assert [expanded.derived[key] for key in ("gap", "Q1", "Q3")] == ["f2 - f1", "f1", "f3/w3"]
    assert ModelConfig(**expanded.model_dump()) == expanded == expand(expanded)


def test_a_derived_quantity_gives_way_to_a_parameter_of_its_name():
    parameters = model("t1").parameters
    assert expand(model("t1", parameters=parameters | {"rate": parameters["a"]})).derived == {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"builtin": "Ramsay"}, "^builtin: .*did you mean 'ramsey'"),
        ({"builtin": "xyz"}, "^builtin: .*the choices are ramsey, rabi"),
        ({"builtin": "t1"}, "^n: 't1' takes no n"),
        ({"n": 3}, r"^parameters\.f3: .*frequency of tone 3.*such as f3 = \{ uniform"),
        ({"builtin": "lorentzian"}, r"^parameters\.w1: .*its formula has no 'tau1'"),
    ],
)
def test_a_mistake_is_named_with_its_key_and_its_fix(changes, message):
    with pytest.raises(ConfigError, match=message):
        expand(model("tones", 2).model_copy(update=changes))


def test_a_missing_setting_is_named():
    with pytest.raises(ConfigError, match="needs the stream to have a setting called delay"):
        expand(model("t1"), ["t"])


@every_builtin(2, 8)
def test_a_starter_compiles_and_documents_exactly_the_names_in_use(name, n):
    [compiled] = compile_models(starter(name, n))
    builtin = look_up(name, n)
    used = set().union(
        *(f.names for f in (*compiled.formulas.values(), *compiled.derived.values()))
    )
    assert used == {*builtin.settings, *builtin.parameters}
    assert np.isfinite(compiled.prior_predictions).all()


@every_builtin()
def test_a_starter_predicts_what_its_noise_allows_out_to_the_corners_of_its_prior(name, n):
    config, rng = starter(name, n), np.random.default_rng(0)
    ranges = {key: setting.bounds for key, setting in config.settings.items()}
    for key, prior in config.models[name].parameters.items():
        mean, sd = prior.normal or (prior.fixed, 0)
        ranges[key] = prior.uniform or prior.loguniform or (mean - 6 * sd, mean + 6 * sd)
    shares = rng.uniform(-0.5, 1.5, (len(ranges), 20000)).clip(0, 1)  # half are at an end
    values = {key: np.interp(u, (0, 1), ranges[key]) for key, u in zip(ranges, shares, strict=True)}
    predicted = np.array(compile_models(config)[0].respond(values, (20000,)))
    assert np.isfinite(predicted).all()
    if config.noise == "binomial":
        assert 0 <= predicted.min() < predicted.max() <= 1


def evaluate(name, quantity=None, **values):
    builtin = look_up(name)
    text = builtin.derived[quantity].text if quantity else builtin.formula
    parts = {key: syntax.parse(part) for key, part in builtin.define.items()}
    formula = Formula(text, values, syntax.Shorthands(parts))
    return formula({key: np.float64(value) for key, value in values.items()})


@pytest.mark.parametrize("name", ["lorentzian", "gaussian"])
def test_a_line_has_its_stated_width_height_and_area(name):
    line = {"f1": 10, "w1": 2, "a1": 3, "c": 0}
    assert evaluate(name, frequency=[9, 10, 11], **line) == pytest.approx([1.5, 3, 1.5])
    axis = np.sinh(np.linspace(-15, 15, 20001))
    area = np.trapezoid(evaluate(name, frequency=axis, **line), axis)
    assert evaluate(name, "area1", **line) == pytest.approx(area, rel=1e-4)


def test_a_pi_pulse_inverts_the_qubit():
    qubit = {"f": 5e6, "tau": np.inf, "a": 0.5, "c": 0.5}
    pi_time = evaluate("rabi", "pi_time", **qubit)
    assert evaluate("rabi", duration=[0, pi_time], **qubit) == pytest.approx([0, 1])


@pytest.mark.parametrize(("qubits", "error"), [(1, 0.005), (2, 0.0075)])
def test_the_error_per_gate_depends_on_the_dimension(qubits, error):
    assert evaluate("rb", "error_per_gate", p=0.99, qubits=qubits) == pytest.approx(error)


def test_a_tone_loses_two_pi_nepers_of_energy_in_q_cycles():
    tone = {"f1": 100, "tau1": 1 / np.pi, "a1": 1, "b1": 0, "c": 0}
    t = evaluate("tones", "Q1", **tone) / tone["f1"]
    assert evaluate("tones", t=t, **tone) ** 2 == pytest.approx(np.exp(-2 * np.pi))


def test_a_voigt_line_has_its_stated_width_height_and_area():
    line = {"f1": 10, "g1": 2, "l1": 1, "a1": 3, "c": 0}
    half = evaluate("voigt", "w1", **line) / 2
    assert evaluate("voigt", frequency=[10, 10 + half], **line) == pytest.approx([3, 1.5], rel=1e-3)
    assert evaluate("voigt", frequency=11, **line | {"l1": 1e-9}) == pytest.approx(1.5)
    axis = np.sinh(np.linspace(-15, 15, 20001))
    area = np.trapezoid(evaluate("voigt", frequency=axis, **line), axis)
    assert evaluate("voigt", "area1", **line) == pytest.approx(area, rel=1e-4)


def test_a_lifetime_is_a_decay_convolved_with_its_response():
    ages = np.linspace(0, 60, 600_001)
    blur = np.exp(-0.5 * ((5.1 - 5 - ages) / 0.2) ** 2) / (0.2 * np.sqrt(2 * np.pi))
    found = evaluate("lifetime", t=5.1, t0=5, w=0.2, tau1=2, a1=100, c=0)
    assert found == pytest.approx(np.trapezoid(100 * np.exp(-ages / 2) * blur, ages))


@pytest.mark.parametrize(("name", "at_resonance"), [("notch", 0.25), ("reflection", -0.5)])
def test_a_resonator_has_the_depth_of_its_losses(name, at_resonance):
    values = {"fr": 6e9, "Ql": 7500, "Qc": 1e4, "phi": 0, "a": 1, "alpha": 0, "delay": 0}
    assert evaluate(name, "Qi", **values) == pytest.approx(3e4)
    edge = 6e9 + evaluate(name, "linewidth", **values) / 2
    centre, side = 1 - evaluate(name, frequency=[6e9, edge], **values)
    assert (1 - centre, abs(side / centre) ** 2) == pytest.approx((at_resonance, 0.5))


def test_a_chevron_is_faster_and_shallower_off_resonance():
    qubit = {"f": 5e9, "rabi": 3e6, "tau": np.inf, "a": 1, "c": 0}
    found = evaluate("chevron", frequency=[5e9, 5.004e9], duration=[1 / 6e6, 1 / 10e6], **qubit)
    assert found == pytest.approx([1, 9 / 25])


@pytest.mark.parametrize(
    ("name", "units", "quantity", "expected"),
    [
        ("rabi", {"f": "MHz"}, "pi_time", "µs"),
        ("ramsey", {"T2": "s"}, "linewidth", "Hz"),
        ("ramsey", {"T2": "cycles"}, "linewidth", "1/cycles"),
        ("t1", {"T1": "ms"}, "rate", "1/ms"),
        ("lorentzian", {"a1": "V", "w1": "Hz"}, "area1", "V·Hz"),
        ("notch", {"fr": ""}, "linewidth", None),
    ],
)
def test_a_derived_unit_follows_from_those_of_the_parameters(name, units, quantity, expected):
    priors = model(name).parameters
    priors |= {key: priors[key].model_copy(update={"unit": unit}) for key, unit in units.items()}
    assert units_of(model(name, parameters=priors)).get(quantity) == expected
