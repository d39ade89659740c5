"""QInfer 1.0 on the loop problems. `loop_peers.py` runs this in QInfer's own environment.

Each line of input, "problem trial", is answered by one line of JSON.
"""

import json
import sys
import warnings
from typing import Any

import loop_problems as problems
import numpy as np

warnings.simplefilter("ignore")
import qinfer  # noqa: E402  (it warns as it loads)


class Peer:
    """The particle filter with its default resampler; the frequency is the first parameter."""

    updater: Any

    def belief(self) -> tuple[float, float, float]:
        values, weights = self.updater.particle_locations[:, 0], self.updater.particle_weights
        order = np.argsort(values)
        low, high = np.interp([0.025, 0.975], np.cumsum(weights[order]), values[order])
        return weights @ values, low, high


class Unbounded(qinfer.SimpleInversionModel):
    def are_models_valid(self, modelparams: Any) -> Any:
        return np.ones(len(modelparams), dtype=bool)


class Tracking(Peer):
    def __init__(self, trial: int) -> None:
        np.random.seed(trial)  # noqa: NPY002  (QInfer draws from the global generator)
        model = qinfer.RandomWalkModel(Unbounded(), qinfer.NormalDistribution(0, problems.WALK**2))
        self.updater = qinfer.SMCUpdater(model, 2000, qinfer.UniformDistribution([0, np.pi / 2]))
        self.guess = qinfer.PGH(self.updater, inv_field="w_", t_field="t")

    def ask(self) -> dict[str, float]:
        self.experiment = self.guess()
        return {"t": self.experiment["t"][0], "w0": self.experiment["w_"][0]}

    def tell(self, settings: dict[str, float], value: int) -> None:
        self.updater.update(value, self.experiment)


class Fringe(qinfer.FiniteOutcomeModel):
    """Each parameter is scaled to 0..1, which keeps the resampler's covariance well conditioned."""

    n_modelparams, is_n_outcomes_constant = 4, True
    expparams_dtype = [("delay", float)]  # noqa: RUF012
    low, high = np.array(list(problems.RAMSEY_PRIORS.values())).T

    def n_outcomes(self, expparams: Any) -> int:
        return 2

    def are_models_valid(self, modelparams: Any) -> Any:
        return ((modelparams >= 0) & (modelparams <= 1)).all(axis=1)

    def likelihood(self, outcomes: Any, modelparams: Any, expparams: Any) -> Any:
        values = (self.low + modelparams * (self.high - self.low)).T[:, :, None]
        return self.pr0_to_likelihood_array(
            outcomes, 1 - problems.fringe(expparams["delay"], *values)
        )


class Ramsey(Peer):
    def __init__(self, trial: int) -> None:
        np.random.seed(trial)  # noqa: NPY002
        self.model = qinfer.BinomialModel(Fringe())
        self.updater = qinfer.SMCUpdater(self.model, 5000, qinfer.UniformDistribution([[0, 1]] * 4))

    def ask(self) -> dict[str, float]:
        """The particle guess heuristic, held below a draw of T2 as the fringe fades after that."""
        first, second = Fringe.low + self.updater.sample(2) * (Fringe.high - Fringe.low)
        delay = 1 / (2 * np.pi * max(abs(first[0] - second[0]), 1.0))
        delay = min(delay, first[1] * np.random.uniform(0.7, 1.3), problems.LONGEST_DELAY)  # noqa: NPY002
        return {"delay": max(round(delay / problems.DELAY_STEP), 1) * problems.DELAY_STEP}

    def tell(self, settings: dict[str, float], value: int) -> None:
        experiment = np.array([(settings["delay"], problems.SHOTS)], self.model.expparams_dtype)
        self.updater.update(value, experiment)

    def belief(self) -> tuple[float, float, float]:
        return tuple(Fringe.low[0] + np.array(super().belief()) * (Fringe.high - Fringe.low)[0])


if __name__ == "__main__":
    for line in sys.stdin:
        name, trial = line.split()
        make = {"tracking": Tracking, "ramsey": Ramsey}[name]
        print(json.dumps(problems.PROBLEMS[name](make, int(trial))), flush=True)
