"""One closed loop, run on the starter of every built-in model."""

import numpy as np

from nextshot.algorithms import Estimator
from nextshot.algorithms.models.catalogue import look_up
from nextshot.algorithms.simulation import SimulatedSystem
from support.starters import every_builtin, starter


@every_builtin(2)
def test_a_closed_loop_closes_in_on_the_truth_with_honest_error_bars(name, n):
    builtin, errors = look_up(name, n), []
    for seed in range(2):
        config = starter(name, n, seed=seed)
        estimator, system = Estimator(config), SimulatedSystem(config, seed)
        prior = estimator.estimate().models[name].parameters
        for _ in range(100):
            estimator.absorb(system.measure(estimator.ask().settings))
        estimate = estimator.estimate()
        model = estimate.models[name]

        assert estimate.health.restarts == 0
        for key in builtin.target:
            assert (model.parameters[key].as_written or model.parameters[key]).sd < 0.4 * prior[
                key
            ].sd, key
        priors = config.models[name].parameters
        values = {key: np.float64(system.truth.get(key, priors[key].fixed)) for key in priors}
        derived = {key: formula(values) for key, formula in estimator.models[0].derived.items()}
        reported = model.parameters | model.derived
        for key, truth in (system.truth | derived).items():
            errors.append(abs(reported[key].mean - truth) / reported[key].sd)
            assert errors[-1] < 4.5, (key, seed)
    assert np.median(errors) < 2
