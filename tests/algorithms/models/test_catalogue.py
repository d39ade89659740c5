import numpy as np
import pytest

from nextshot.algorithms.config import ModelConfig
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.catalogue import expand, look_up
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
    predicted = Formula(look_up(name).formula, ranges)(values)
    assert np.isfinite(predicted).all()
    if config.noise == "binomial":
        assert 0 <= predicted.min() < predicted.max() <= 1


def evaluate(name, quantity=None, **values):
    builtin = look_up(name)
    text = builtin.derived[quantity].text if quantity else builtin.formula
    return Formula(text, values)({key: np.float64(value) for key, value in values.items()})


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
