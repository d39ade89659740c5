import numpy as np
import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Measurement

DECAY = {
    "noise": "gaussian",
    "sigma": 0.05,
    "seed": 1,
    "settings": {"t": {"min": 0.0, "max": 100.0}},
    "models": {"m": {"formula": "exp(-t/T)", "parameters": {"T": {"uniform": [1.0, 30.0]}}}},
}


def informed(table):
    estimator = Estimator.from_dict(table)
    for t in np.linspace(1, 30, 30):
        estimator.tell({"t": t}, np.exp(-t / 10))
    return estimator


def test_stand_ins_differ_and_have_most_of_the_best_designs_information():
    estimator = informed(DECAY)
    before, kept = estimator.snapshot(), estimator.reserve()
    prior = Estimator.from_dict(DECAY)
    times = np.array([prior.stand_in(kept, None, 30, turn).settings["t"] for turn in range(40)])
    assert len(set(times)) == 40
    # The Fisher information goes as (t exp(-t/T))², which is greatest at t = T.
    assert np.mean((times / 10 * np.exp(1 - times / 10)) ** 2) > 0.7
    assert estimator.snapshot() == before


@pytest.mark.parametrize("batch", [1, 4])
def test_stand_ins_keep_to_limits_on_the_estimate_and_on_the_last_measurement(batch):
    table = DECAY | {"batch": batch, "allowed": ["t < 0.8*T", "abs(t - previous(t)) < 23"]}
    estimator, prior = informed(table), Estimator.from_dict(table)
    most = 0.8 * estimator.estimate().models["m"].parameters["T"].mean
    last = Measurement(settings={"t": 28.0}, value=0.0)
    for turn in range(10):
        design = prior.stand_in(estimator.reserve(), last, 31, turn)
        assert design.settings["t"] > 5
        assert [each["t"] < most for each in design.batch or [design.settings]] == [True] * batch
    stranded = prior.stand_in(
        estimator.reserve(), Measurement(settings={"t": 99.0}, value=0.0), 31, 0
    )
    assert stranded.paused
