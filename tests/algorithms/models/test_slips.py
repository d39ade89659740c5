import re
import sys

import numpy as np
import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError
from nextshot.daemon.config import load_config
from support.manual import PAGES, ROOT, blocks
from support.starters import every_builtin, starter
from support.streams import table

LINE = "c + a/(1 + (2*(x - f)/w)**2)"
DECAY = "c + a*exp(-x/T)"
FRINGE = "c + a*cos(2*pi*f*x)"
SWEEP = {"min": 2.8e9, "max": 2.9e9}
COUNTS = {"noise": "binomial", "shots": 20}


def stream(formula, x, keys=None, **ranges):
    ranges = {"c": [0.4, 0.5], "a": [0.3, 0.4]} | ranges
    priors = {k: {"uniform": v} if isinstance(v, list) else v for k, v in ranges.items()}
    return table(formula, priors, settings={"x": x}, **keys or {})


def advice(*arguments, **keywords):
    return Estimator.from_dict(stream(*arguments, **keywords)).advice()


@pytest.mark.parametrize(
    ("formula", "x", "ranges", "named"),
    [
        (LINE, SWEEP, {"f": [2.82, 2.88], "w": [1e6, 5e6]}, "f"),
        (LINE, SWEEP, {"f": {"normal": [2850, 5]}, "w": [1e6, 5e6]}, "f"),
        (LINE, SWEEP, {"f": [2.82, 2.88], "w": [1e-3, 5e-3]}, "f"),
        (LINE, {"min": -2e7, "max": 2e7}, {"f": [-18, 18], "w": {"fixed": 2e6}}, "f"),
        (LINE, {"min": 2.8, "max": 2.9}, {"f": [2.82e9, 2.88e9], "w": [1e6, 5e6]}, "f"),
        (DECAY, {"min": 0, "max": 2e-4}, {"T": {"loguniform": [1, 300]}}, "T"),
        (DECAY, {"min": 0, "max": 200}, {"T": {"loguniform": [1e-6, 3e-4]}}, "T"),
        (DECAY, {"min": 0, "max": 200, "step": 1}, {"T": [1e-3, 0.1]}, "T"),
        (FRINGE, {"min": 0, "max": 2e-5}, {"f": [0.1, 5]}, "f"),
        (FRINGE, {"min": 0, "max": 20}, {"f": [1e5, 5e6]}, "x"),
    ],
)
def test_a_prior_in_another_unit_is_noticed(formula, x, ranges, named):
    [notice] = advice(formula, x, **ranges)
    assert "is a unit wrong?" in notice
    assert re.search(rf"\b{named}\b", notice)


def test_a_function_is_judged_like_a_formula():
    config = stream(DECAY, {"min": 0, "max": 2e-4}, T=[1, 300])
    config["models"]["m"] |= {
        "formula": None,
        "function": lambda x, c, a, T: c + a * np.exp(-x / T),
    }
    assert "prior of T" in Estimator.from_dict(config).advice()[0]


def test_an_impossible_value_is_noticed():
    x = {"min": 0, "max": 9}
    assert "a probability" in advice(DECAY, x, COUNTS, T=[1, 5], a=[30, 50])[0]
    assert "negative" in advice(FRINGE, x, {"noise": "poisson"}, f=[1, 5], a=[30, 50])[0]


@pytest.mark.parametrize("formula", [FRINGE, "c + a*exp(-x/5)*sin(pi*f*x)**2"])
@pytest.mark.parametrize(
    "x", [{"min": 0, "max": 20, "step": 0.5}, {"values": [0.5, 1, 1.5, 2, 2.5]}]
)
def test_an_aliased_fringe_is_noticed(formula, x):
    [notice] = advice(formula, x, f=[0.1, 2])
    assert "step of 0.5 aliases" in notice


@pytest.mark.parametrize(
    ("formula", "x", "ranges"),
    [
        (FRINGE, {"min": 0, "max": 20, "step": 0.5}, {"f": [0, 1]}),
        (FRINGE, {"min": 0, "max": 20, "step": 0.5}, {"f": [4.05, 4.95]}),
        ("c + a*exp(2j*pi*f*x)", {"min": 0, "max": 20, "step": 0.5}, {"f": [0, 2]}),
        (FRINGE, {"min": 0, "max": 1e-5}, {"f": {"normal": [1e6, 1]}}),
        (FRINGE, {"min": 0, "max": 1}, {"f": [1, 5], "a": [0.4, 0.6]}),
        ("c + a*cos(9*x + p)", {"min": 0, "max": 1}, {"p": [-0.01, 0.01]}),
        ("c + a*cos(9*x + p)", {"min": 0, "max": 1}, {"p": {"normal": [0, 1e-6]}}),
        ("c + a*cos(9*x) + k*x", {"min": 0, "max": 1}, {"k": [1e-6, 1e-5]}),
        (LINE, SWEEP, {"f": [2.85e9, 2.85001e9], "w": [100, 500]}),
        (LINE, SWEEP, {"f": [2.8e9, 2.9e9], "w": [5e4, 1e5]}),
        (LINE, SWEEP | {"step": 2e6}, {"f": [2.82e9, 2.88e9], "w": [1e5, 5e6]}),
        (DECAY, {"min": 0, "max": 200, "step": 5}, {"T": {"loguniform": [0.1, 1e4]}}),
        (DECAY, {"min": 0, "max": 1e4}, {"T": [1, 3]}),
    ],
)
def test_what_may_be_meant_is_not(formula, x, ranges):
    assert advice(formula, x, {} if "j" in formula else COUNTS, **ranges) == []


@every_builtin(3)
def test_no_starter_has_a_slip(name, n):
    assert Estimator(starter(name, n)).advice() == []


def test_no_example_has_a_slip(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    paths = list((ROOT / "examples").glob("*.toml"))
    texts = [text for name in PAGES for text in blocks(name, "toml") if "noise =" in text]
    for index, text in enumerate(
        x for x in texts if not {"optics", "tails"} & set(x.replace(":", '"').split('"'))
    ):
        paths.append(tmp_path / f"{index}.toml")
        paths[-1].write_text(text, encoding="utf-8")
    for config in map(load_config, paths):
        for name in config.streams:
            assert config.estimator(name).advice() == [], (config.path, name)


@pytest.mark.parametrize(
    ("changes", "spelling"),
    [
        ({"T": {"min": 0.3, "max": 5}}, "{ uniform = [0.3, 5] }"),
        ({"T": {"value": 2, "min": 0}}, "{ uniform = [0, high] } to fit it"),
        ({"T": {"value": 2, "vary": False}}, "{ fixed = 2 }"),
        ({"T": 2.5}, "{ fixed = 2.5 }"),
        ({"T": (1, 5)}, "{ uniform = [1, 5] }"),
        ({"T": {"expr": "2*a"}}, "under the model's define"),
        ({"keys": {"noise": "normal"}}, "did you mean 'gaussian'"),
        ({"keys": {"weights": 3}}, "write sigma"),
        ({"formula": "c + a*np.exp(-x/T)"}, "write just exp"),
        ({"formula": "c + a*ln(x/T)"}, "did you mean 'log'"),
        ({"formula": "c if x < T else a"}, "where(condition, a, b)"),
    ],
)
def test_a_habit_from_lmfit_gets_the_right_spelling(changes, spelling):
    with pytest.raises(ConfigError) as caught:
        advice(**{"formula": DECAY, "x": {"min": 0, "max": 9}, "T": [1, 5]} | changes)
    assert spelling in str(caught.value)
