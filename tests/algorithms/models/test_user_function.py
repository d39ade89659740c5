import functools
import pickle

import numpy as np
import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import ConfigError, InputError, SnapshotError
from nextshot.daemon.offline import save
from support.streams import belief, table

PRIORS = {"T1": {"loguniform": [1, 300]}, "a": {"uniform": [0.5, 1.5]}}
TIMES = np.linspace(0, 100, 30)


def decay(t, T1, a, c=0.0):
    return c + a * np.exp(-t / T1)


def stream(function, priors=PRIORS, **keys):
    whole = table("a*exp(-t/T1)", priors, settings={"t": {"min": 0, "max": 100}})
    if function:
        whole["models"]["m"] = {"function": function, "parameters": priors}
    return whole | {"sigma": 0.02} | keys


def fitted(*arguments, **keys):
    found = Estimator.from_dict(stream(*arguments, **keys))
    found.tell({"t": TIMES}, decay(TIMES, 40, 1) + np.random.default_rng(0).normal(0, 0.02, 30))
    return found


class Decay:
    def __call__(self, t, T1, a):
        return decay(t, T1, a)


@pytest.mark.parametrize(
    "function", [decay, lambda **named: decay(**named), functools.partial(decay, c=0.0), Decay()]
)
def test_a_callable_gives_what_its_formula_does(function):
    ours, theirs = belief(fitted(function), "T1"), belief(fitted(None), "T1")
    assert (ours.mean, ours.sd) == pytest.approx((theirs.mean, theirs.sd), rel=0.01)


@pytest.mark.parametrize("sigma", ["s", "s*(1 + t/1000)"])
def test_it_need_not_take_a_learnt_sigma(sigma):
    found = fitted(decay, PRIORS | {"s": {"loguniform": [1e-3, 1]}}, sigma=sigma)
    assert belief(found, "s").mean == pytest.approx(0.017, rel=0.25)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, T1, a: x, "asks for x, which is neither .*the choices are t"),
        (lambda t, T1, a, c: t, "give c a prior, or fix it"),
        (lambda t, T1: t, "has no argument called a"),
        (3, "or give a callable, not 3"),
    ],
)
def test_a_mismatch_is_named(function, message):
    with pytest.raises(ConfigError, match=f"^models.m.function: .*{message}"):
        Estimator.from_dict(stream(function))


def test_a_snapshot_is_only_for_a_callable_that_predicts_the_same():
    calibration = {"offset": 0.0}
    found = fitted(lambda t, T1, a: decay(t, T1, a, calibration["offset"]))
    snapshot = found.snapshot()
    assert Estimator.restore(found.config, snapshot).estimate() == found.estimate()
    calibration["offset"] = 1e-6
    with pytest.raises(SnapshotError, match="has changed"):
        Estimator.restore(found.config, snapshot)


def test_the_fingerprint_follows_the_code_and_not_the_object():
    first, same, other = (
        Estimator.from_dict(stream(function)).config.fingerprint()
        for function in (lambda t, T1, a: a * 2, lambda t, T1, a: a * 2, lambda t, T1, a: a * 3)
    )
    assert first == same != other


def test_an_estimator_can_be_pickled():
    found = fitted(None)
    assert pickle.loads(pickle.dumps(found)).estimate() == found.estimate()


def test_saving_a_callable_is_refused_and_keeps_the_old_file(tmp_path):
    (path := tmp_path / "saved").write_text("old")
    with pytest.raises(InputError, match="Python callable"):
        save(fitted(decay), path)
    assert path.read_text() == "old"
