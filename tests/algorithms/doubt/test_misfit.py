"""The curve of a wrong shape, against the part that the formula was known to lack."""

import numpy as np

from nextshot.algorithms import Estimator

X = np.linspace(0, 10, 200)
LINE = {
    "noise": "gaussian",
    "sigma": 0.05,
    "seed": 1,
    "settings": {"x": {"min": 0.0, "max": 10.0}},
    "models": {
        "line": {
            "formula": "a + b*x",
            "parameters": {"a": {"normal": [0.0, 5.0]}, "b": {"normal": [0.0, 5.0]}},
        }
    },
}


def told(truth):
    estimator = Estimator.from_dict(LINE)
    estimator.tell({"x": X}, truth + np.random.default_rng(0).normal(0, 0.05, len(X)))
    return estimator


def test_the_fit_and_the_misfit_add_up_to_the_true_curve():
    truth = 1 + 0.3 * X + 0.6 * np.exp(-2 * (X - 7) ** 2)
    estimator = told(truth)
    (curve,) = estimator.predict({"x": X}).values()
    (misfit,) = estimator.misfit({"x": X}).values()
    assert np.abs(curve.mean - truth).max() > 0.4
    assert np.abs(curve.mean + misfit - truth).max() < 0.07


def test_a_right_formula_has_no_misfit():
    assert told(1 + 0.3 * X).misfit({"x": X}) == {}
