"""Complex formulas, named parts, named values, and models of a whole trace."""

import numpy as np
import pytest

from nextshot.algorithms import ConfigError, Estimator, MeasurementError
from nextshot.algorithms.numerics import traces
from support.streams import belief, closed_loop, estimator, evidence, sds_off, table, written

X = {"x": {"min": -3.0, "max": 3.0}}
LINE = {"p": {"uniform": [-1, 1]}, "a": {"normal": [1, 1]}}
BASIS = {"basis": {"values": ["X", "Y", "Z"]}}
T = np.arange(200) * 0.1
RESPONSE = np.exp(-0.5 * ((T[:30] - 1) / 0.2) ** 2)
DECAY = {"tau": {"uniform": [1, 5]}, "a": {"uniform": [50, 300]}}


def with_model(stream, **keys):
    stream["models"]["m"] |= keys
    return stream


def histogram(formula="2 + convolve(a*exp(-t/tau), irf)", **stream):
    settings = {"t": {"min": 0.0, "max": 19.9, "step": 0.1}}
    stream = {"noise": "poisson", "settings": settings, "arrays": {"irf": RESPONSE}} | stream
    return with_model(table(formula, DECAY, **stream), trace="t")


def test_a_complex_formula_in_parts_has_the_posterior_of_its_two_channels_written_out():
    parts = {"u": "x - p", "line": "a/(1 + 1j*u)"}
    short = Estimator.from_dict(with_model(table("line", LINE, settings=X), define=parts))
    written = {"I": "a/(1 + (x - p)**2)", "Q": "-a*(x - p)/(1 + (x - p)**2)"}
    long, x = estimator(written, LINE, settings=X), np.linspace(-3, 3, 40)
    signal = 1.5 / (1 + 1j * (x - 0.3)) + np.random.default_rng(0).normal(0, 0.1, (40, 2)) @ [1, 1j]
    short.tell({"x": x}, signal, sigma=0.1)
    long.tell({"x": x}, {"I": signal.real, "Q": signal.imag}, sigma=0.1)
    assert short.models[0].marginalised.linear == [1]
    assert belief(short, "p").model_dump() == pytest.approx(
        belief(long, "p").model_dump(), abs=2e-3
    )
    assert evidence(short) == pytest.approx(evidence(long), abs=0.02)


def test_a_part_serves_derived_quantities_and_constraints():
    stream = table("half*x + p", LINE, ["half > 0.6"], {"twice": "4*half"}, settings=X)
    draws = Estimator.from_dict(with_model(stream, define={"half": "a/2"})).sample(500)
    assert draws["a"].min() > 1.2
    assert draws["twice"] == pytest.approx(2 * draws["a"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"define": {"u": "v", "v": "1"}}, r"define\.u: unknown name 'v'"),
        ({"define": {"a": "1"}}, r"define\.a: .*same name"),
        ({"define": {"u": "x"}, "derived": {"d": "u"}}, "u depends on x"),
        ({"derived": {"d": "1j*a"}}, r"derived\.d: this must be real"),
        ({"formula": {"u": "1j*a + p"}}, r"formula\.u: this must be real"),
        ({"formula": "a*exp(i*p)"}, "imaginary unit is 1j"),
        ({"formula": "a*basis + p"}, r"compare it with one, as in \(basis == 'X'\)"),
        ({"formula": "a*(basis == 'x') + p"}, "one of 'X', 'Y', 'Z'"),
        ({"formula": "a*(basis < 'Y') + p"}, "no order"),
        ({"formula": "a*(x == 'X') + p"}, "only numbers"),
        ({"trace": "x"}, "trace: the setting x needs a min, a max and a step"),
        ({"define": {"u0": "x"} | {f"u{n + 1}": f"u{n}*u{n}" for n in range(60)}}, "too large"),
    ],
)
def test_a_mistake_is_named_with_its_key(keys, message):
    with pytest.raises(ConfigError, match=message):
        Estimator.from_dict(with_model(table("a*x + p", LINE, settings=X | BASIS), **keys))


def test_named_values_go_out_in_designs_and_come_back_in_measurements():
    formula = "a*(basis == 'X') + p*(basis == 'Z')"
    stream = table(formula, LINE, settings=BASIS, target=["p"], batch=2, checks=0.0)
    found, system = closed_loop(stream, 12)
    assert found.ask().settings == {"basis": "Z"}
    assert {each["basis"] for each in found.ask().batch} < {"X", "Y", "Z"}
    found.tell({"basis": ["X", "Y"]}, [system.truth["a"], 0.0], sigma=1e-3)
    assert found.predict({"basis": ["Y", "X"]})["value"].mean == pytest.approx(
        [0, system.truth["a"]], abs=2e-3
    )
    for wrong in ("W", 0.0):
        with pytest.raises(MeasurementError, match="is not one of 'X', 'Y', 'Z'"):
            found.tell({"basis": wrong}, 1.0)


def test_text_is_refused_for_a_setting_that_is_a_number():
    with pytest.raises(MeasurementError, match=r"settings\.x: should be a number, not '1'"):
        estimator("a*x + p", LINE, settings=X).tell({"x": "1"}, 1.0)


def test_a_convolution_and_a_shift_are_numpys():
    rows, by = np.random.default_rng(0).normal(size=(3, 50)), np.array([[-2.3], [0.0], [70.5]])
    expected = [np.convolve(row, RESPONSE)[:50] for row in rows]
    np.testing.assert_allclose(traces.convolve(rows, RESPONSE), expected, atol=1e-12)
    np.testing.assert_allclose(traces.convolve(1j * rows, RESPONSE).imag, expected, atol=1e-12)
    places = np.arange(-1, 51)
    moved = [
        np.interp(places[1:-1] - x, places, np.pad(row, 1)) for row, x in zip(rows, by, strict=True)
    ]
    np.testing.assert_allclose(traces.shift(rows, by), moved, atol=1e-12)


@pytest.mark.parametrize("kind", ["formula", "function", "row by row"])
def test_a_whole_trace_has_its_exact_posterior(kind, tmp_path, monkeypatch):
    (tmp_path / "lab_decay.py").write_text(
        "import numpy as np\nfrom scipy.signal import lfilter\n"
        "def decay(t, a, tau, irf):\n    return 2 + lfilter(irf, 1, a*np.exp(-t/tau))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    stream = histogram()
    if kind == "function":
        with_model(stream, formula=None, function="lab_decay:decay")
    found = Estimator.from_dict(stream)
    taus, amplitudes = np.linspace(2.7, 3.3, 150), np.linspace(90, 110, 150)
    shapes = np.array([np.convolve(np.exp(-T / tau), RESPONSE)[:200] for tau in (3, *taus)])
    counts = np.random.default_rng(0).poisson(2 + 100 * shapes[0])
    for part in np.split(np.arange(200), 200 if kind == "row by row" else 1):
        found.tell({"t": T[part]}, counts[part])
    means = 2 + amplitudes[:, None, None] * shapes[1:]
    logs = (counts * np.log(means) - means).sum(axis=2)
    weights = np.exp(logs - logs.max()).sum(axis=0)
    mean = np.average(taus, weights=weights)
    sd = np.average((taus - mean) ** 2, weights=weights) ** 0.5
    assert written(found, "tau").mean == pytest.approx(mean, abs=0.1 * sd)
    assert written(found, "tau").sd == pytest.approx(sd, rel=0.1)


def test_a_loop_designs_the_other_settings_of_a_trace_and_follows_a_drift():
    stream = histogram("2 + convolve(power*a*exp(-t/tau), irf)", interval=1.0)
    stream["settings"]["power"] = {"values": [0.1, 1.0]}
    stream["models"]["m"]["parameters"] = DECAY | {"tau": DECAY["tau"] | {"drift": 0.02}}
    found, system = closed_loop(stream, 6)
    assert found.ask().settings == {"power": 1.0}
    assert len(system.measure({"power": 1.0}, same_time=True).value) == 200
    assert sds_off(found, "tau", system.truth["tau"]) < 3.5


def test_an_array_of_the_wrong_length_is_named():
    with pytest.raises(ConfigError, match="200 points, and irf has 30"):
        Estimator.from_dict(histogram("a*exp(-t/tau) + irf"))


def test_a_short_response_keeps_its_tail_when_it_is_shifted():
    stream = histogram("convolve(t == 0, shift(irf, 1)) + 0*a*tau", arrays={"irf": [0.2, 0.5, 0.3]})
    curve = Estimator.from_dict(stream).predict({"t": T[:5]})["value"]
    assert curve.mean == pytest.approx([0, 0.2, 0.5, 0.3, 0], abs=1e-9)
