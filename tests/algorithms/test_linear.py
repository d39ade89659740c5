from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nextshot.algorithms.formula import MAX_LENGTH, Formula
from nextshot.algorithms.linear import linear_parameters, split

NAMES = ["a", "b", "c", "d", "x"]


def linear_in(*texts, candidates="abcd"):
    return "".join(linear_parameters([Formula(text, NAMES) for text in texts], candidates))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("c + a*exp(-x/b)*cos(d*x)", "ac"),
        ("a*b*x", "a"),
        ("a*(b + c*x + d*x**2)", "bcd"),
        ("c*(1 - a/(1 + (x - b)**2))", "a"),
        ("-(a - b)/d", "ab"),
        ("where(x > d, a, b*x)", "ab"),
        ("where(x > a, a, b)", "b"),
        ("(x > d)*a", "a"),
        ("a*a + abs(b) + x/c + d % 2", ""),
        ("a*b + b*c + c*d", "ac"),
        ("x", ""),
    ],
)
def test_finds_a_largest_jointly_linear_set(text, expected):
    assert linear_in(text) == expected


def test_the_earlier_candidate_wins_a_tie():
    assert linear_in("a*b*x", candidates="ba") == "b"


def test_a_parameter_must_be_linear_in_every_channel():
    assert linear_in("a*x + b", "c + exp(b)") == "ac"


def test_a_parameter_may_share_its_name_with_a_function():
    formula = Formula("sign*sign(x)", ["sign", "x"])
    assert linear_parameters([formula], ["sign"]) == ["sign"]


def test_a_column_is_exact_beside_a_huge_offset():
    offset, [column] = split(Formula("1e20 + a*x", NAMES), ["a"])
    assert (offset({}), column({"x": np.float64(0.1)})) == (1e20, 0.1)


def test_a_channel_without_the_parameter_has_a_zero_column():
    offset, columns = split(Formula("b", NAMES), ["a", "b"])
    assert [part({}) for part in (offset, *columns)] == [0, 0, 1]


def test_a_formula_near_the_length_limit_still_splits():
    text = "a*(" + "+".join(["(" + "+".join("x" * 40) + ")"] * 45) + ")"
    assert 0.9 * MAX_LENGTH < len(text) < MAX_LENGTH
    _, [column] = split(Formula(text, NAMES), ["a"])
    assert column({"x": np.float64(1)}) == 1800


def test_splitting_along_a_nonlinear_parameter_is_refused():
    with pytest.raises(ValueError, match="a \\* b is not linear"):
        split(Formula("c + a*b", NAMES), ["a", "b"])


SHAPES = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / {})",
    "(-{} + cos({}))",
    "where(x>1, {}, {})",
]
texts = st.recursive(
    st.sampled_from([*NAMES, "2"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(texts)
def test_the_parts_add_up_to_the_formula_and_no_larger_set_splits(text):
    formula = Formula(text, NAMES)
    linear = linear_parameters([formula], "abcd")
    values = dict(zip(NAMES, np.random.default_rng(0).uniform(0.5, 2, (5, 20)), strict=True))
    others = {name: value for name, value in values.items() if name not in linear}
    offset, columns = split(formula, linear)
    with np.errstate(all="ignore"):
        terms = (values[name] * part(others) for name, part in zip(linear, columns, strict=True))
        total, whole, _ = np.broadcast_arrays(
            offset(others) + sum(terms), formula(values), [0] * 20
        )
    finite = np.isfinite(whole)
    np.testing.assert_allclose(total[finite], whole[finite], rtol=1e-8, atol=1e-10)
    for larger in combinations(formula.names - {"x"}, len(linear) + 1):
        with pytest.raises(ValueError, match="not linear"):
            split(formula, larger)
