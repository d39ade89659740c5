import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nextshot.algorithms import ConfigError, Estimator
from nextshot.algorithms.formula import FUNCTIONS, Formula
from nextshot.algorithms.numerics.trigonometry import cos_by_tangent, sin_by_tangent
from support.streams import table

X = np.linspace(-2, 2, 401)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x**2 - -x/4 + 7 % 4", 2 * X**2 + X / 4 + 3),
        ("exp(-abs(x))*cos(2*pi*x) + sin(x)", np.exp(-abs(X)) * np.cos(2 * np.pi * X) + np.sin(X)),
        ("(0 < x <= 1) - (x > 1)", 1.0 * ((X > 0) & (X <= 1)) - (X > 1)),
        ("where(x > 0, sqrt(x), 0)", np.sqrt(np.maximum(X, 0))),
        ("x\n  + 1", X + 1),
        ("x**-1 * 0 + 1/0", np.where(X == 0, np.nan, np.inf)),
        ("x + (-8)**(1/3)", X * np.nan),
        ("x + 9**9**9**9", X + np.inf),
    ],
)
def test_a_formula_is_numpys_arithmetic(text, expected):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Formula(text, ["x"])({"x": X}), expected, atol=1e-14)


def test_a_parameter_may_share_a_functions_name():
    assert (
        Formula("sign*sign(x)", ["sign", "x"])({"sign": np.float64(3), "x": np.float64(-2)}) == -3
    )


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "only numbers"),
        ("np.exp(x)", "bare names"),
        ("[x for x in x]", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("x[0]", "only numbers"),
        ("'text'", "only numbers"),
        ("2j*x > 1", "only for real numbers"),
        ("maximum(1j, x)", "only for real numbers"),
        ("convolve(x, x)", "whole trace"),
        ("exp(x, x)", "takes 1 argument"),  # numpy would write into the second
        ("exp(x, out=x)", "only numbers"),
        ("exp(*x)", "only numbers"),
        ("(y := 1)", "only numbers"),
        ("x^2", r"\*\*"),
        ("cso(x)", "did you mean 'cos'"),
        ("2 x", "cannot read"),
        ("", "cannot read"),
        ("x # + 1", "comment"),
        ("1" + "0" * 400, "too large"),
        ("x+" * 3000 + "x", "characters"),
        ("-" * 500 + "x", "nested"),
        ("(" * 1000 + "x" + ")" * 1000, "cannot read"),
    ],
    ids=lambda each: each[:20],
)
def test_anything_else_is_refused_with_the_reason(text, reason):
    with pytest.raises(ConfigError, match=reason):
        Formula(text, ["x"])


def test_the_quick_sine_and_cosine_are_exact_to_rounding():
    angles = np.r_[
        np.random.default_rng(0).normal(size=5000) * 10.0 ** (np.arange(5000) % 12),
        np.arange(9) * np.pi / 2,
    ]
    np.testing.assert_allclose(sin_by_tangent(angles), np.sin(angles), atol=1e-15, rtol=0)
    np.testing.assert_allclose(cos_by_tangent(angles), np.cos(angles), atol=1e-15, rtol=0)


ATOMS = st.sampled_from(["x", "t", "pi", "0", "2", "1e308", "0.5"])
OPERATORS = st.sampled_from(["+", "-", "*", "/", "**", "%", "//", "<", ">=", "==", ","])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({}{}{})".format, inner, OPERATORS, inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(sorted(FUNCTIONS)),
            st.lists(inner, min_size=1, max_size=3).map(",".join),
        )
        | inner.map("-{}".format)
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.text() | st.text("xt()+-*/.,<=e19 _[]:'\\\0") | EXPRESSIONS)
def test_any_text_is_a_formula_of_real_numbers_or_a_clean_refusal(text):
    with contextlib.suppress(ConfigError), np.errstate(all="ignore"):
        formula = Formula(text, ["x", "t"]).real()
        assert formula({"x": X, "t": np.float64(2)}).dtype == np.float64


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    EXPRESSIONS,
    st.sampled_from(["auto", "rejection", "population"]),
    st.sampled_from(["gaussian", "poisson", "binomial"]),
)
def test_any_formula_that_is_accepted_gives_finite_estimates_and_designs(text, engine, noise):
    stream = table(
        f"x + {text}",
        {"x": {"uniform": [-2, 3]}},
        settings={"t": {"min": 0, "max": 2}},
        noise=noise,
        engine=engine,
        particles=100,
    )
    try:
        found = Estimator.from_dict(stream)
    except ConfigError:
        return
    for value in (1, 0, 2, 2, [1] * 9, 0):
        found.tell(found.ask().settings, value, shots=2, sigma=0.5)
    assert 0 <= found.ask().settings["t"] <= 2
    assert "null" not in found.estimate().model_dump_json()
    assert "x" in found.estimate().models["m"].parameters
