import math
from collections import Counter

import numpy as np
import pytest

from nextshot.algorithms.belief.ageing import Ageing
from nextshot.algorithms.standing import Quantity, Rota, Standing, needs
from support.streams import estimator


def standing(sd, drift=None, **fields):
    quantities = {"f": Quantity(mean=0, sd=sd, goal=1, drift=drift)}
    fields = {"state": "done" if fields.get("stop") else "tracking", "measured": 0, **fields}
    return Standing(message="", quantities=quantities, **fields)


def test_a_finished_stream_falls_due_when_drift_has_used_up_its_margin():
    device = {"q": standing(0.6, drift=0.1, stop="goal"), "steady": standing(0.6, stop="goal")}
    assert needs(device, now=63.9) == {}
    assert needs(device, now=64.1).keys() == {"q"}
    assert needs(device, now=364) == {"q": pytest.approx(2)}


def test_a_spent_budget_and_a_stream_that_cannot_be_measured_are_never_in_need():
    device = {state: standing(9, state=state) for state in ("paused", "failed", "recovering")}
    device["stuck"] = standing(9, problems=["the model has been at one step for 40 s"])
    assert needs(device | {"spent": standing(9, drift=1, stop="budget")}, now=100) == {}


def test_a_stream_comes_before_those_that_rest_on_it():
    device = {
        "other": standing(50),
        "ramsey": standing(100, state="paused", upstream=["rabi"], awaited=["rabi"]),
        "rabi": standing(10, upstream=["line"]),
        "line": standing(0.5),
    }
    assert list(needs(device, 0).items()) == [("line", 111), ("rabi", 110), ("other", 50)]


def test_the_neediest_goes_first_and_a_hopeless_stream_starves_no_other():
    rota, needed, turns = Rota(), {"a": 1.0, "dead": 1e4, "b": 1.2}, []
    for _ in range(300):
        turns.append(rota.order(needed)[0])
        rota.served(turns[-1])
    assert turns[0] == "dead"
    assert 25 < Counter(turns)["a"] <= Counter(turns)["b"] < 40


def test_the_error_of_a_held_value_grows_as_that_of_a_reverting_walk():
    rng, keep = np.random.default_rng(0), math.exp(-0.01 / 2)
    start = now = rng.normal(size=20_000) * 3 * math.sqrt(2 / 2)
    for _ in range(300):
        now = keep * now + 3 * math.sqrt(0.01) * rng.normal(size=now.size)
    held = Quantity(mean=0, sd=0, drift=3, revert=2)
    assert held.sd_after(3) == pytest.approx(np.std(now - start), rel=0.02)


def test_a_derived_quantity_drifts_by_its_slopes_and_a_learnt_rate_by_its_rms():
    priors = {
        "a": {"normal": [5, 0.01], "drift": 0.3},
        "b": {"normal": [2, 0.01], "drift": 0.4, "revert": {"mean": 2, "time": 7}},
        "c": {"normal": [0, 1], "drift": [0.1, 10]},
        "d": {"normal": [0, 1]},
    }
    derived = {"product": "a*b", "square": "b**2"}
    prior = estimator("a + b + c + d", priors, derived=derived, stop={"sd": {"square": 0.5}})
    found = Ageing(prior.models).quantities(prior.estimate())
    assert (next(iter(found)), found["square"].goal) == ("square", 0.5)
    assert (found["square"].drift, found["square"].revert) == (pytest.approx(1.6, rel=0.01), 7)
    assert found["product"].drift == pytest.approx(math.hypot(0.6, 2), rel=0.01)
    assert found["product"].revert is None
    assert found["c"].drift == pytest.approx(math.sqrt(100 / (2 * math.log(100))), rel=0.05)
    assert found["d"].drift is None
