"""Two closed-loop problems, and the loop that times any estimator on them. Needs numpy alone.

An estimator here has `ask() -> settings`, `tell(settings, value)` and `belief() -> (mean, low,
high)` of the unknown frequency. Only `ask` and `tell` are timed, in processor time.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

WALK = np.pi / 120  # of the drifting frequency, each shot
SHOTS, DELAY_STEP, LONGEST_DELAY = 20, 2e-8, 2e-5
RAMSEY_PRIORS = {"f": (1e5, 5e6), "T2": (3e-6, 3e-5), "a": (0.3, 0.44), "c": (0.45, 0.55)}


def fringe(delay: Any, f: Any, T2: Any, a: Any, c: Any) -> Any:
    return c + a * np.exp(-delay / T2) * np.cos(2 * np.pi * f * delay)


def tracking(make: Callable[[int], Any], trial: int) -> dict[str, Any]:
    """One bit a shot from a frequency on a random walk; scored over shots 100 to 600."""
    rng, estimator = np.random.default_rng([1, trial]), make(trial)
    frequency, seconds, scores = rng.uniform(0, np.pi / 2), [], []
    for shot in range(600):
        frequency += WALK * rng.normal()

        def measure(settings: dict[str, float], w: float = frequency) -> int:
            return int(rng.random() < np.sin((w - settings["w0"]) * settings["t"] / 2) ** 2)

        seconds.append(_step(estimator, measure))
        if shot >= 100 and shot % 5 == 0:
            scores.append(_score(estimator, frequency))
    return {"seconds": seconds, "scores": scores}


def ramsey(make: Callable[[int], Any], trial: int) -> dict[str, Any]:
    """Fringes with four unknowns; scored after 100 measurements, and timed for 500 more."""
    rng, estimator = np.random.default_rng([2, trial]), make(trial)
    truth = {name: rng.uniform(*ends) for name, ends in RAMSEY_PRIORS.items()}

    def measure(settings: dict[str, float]) -> int:
        return int(rng.binomial(SHOTS, fringe(settings["delay"], **truth)))

    seconds = [_step(estimator, measure) for _ in range(100)]
    scores = [_score(estimator, truth["f"])]
    seconds += [_step(estimator, measure) for _ in range(500)]
    return {"seconds": seconds, "scores": scores}


PROBLEMS = {"tracking": tracking, "ramsey": ramsey}


def _step(estimator: Any, measure: Callable[[dict[str, float]], int]) -> float:
    started = time.process_time()
    settings = estimator.ask()
    asked = time.process_time()
    value = measure(settings)
    measured = time.process_time()
    estimator.tell(settings, value)
    return time.process_time() - measured + asked - started


def _score(estimator: Any, truth: float) -> tuple[float, bool]:
    mean, low, high = estimator.belief()
    return float(abs(mean - truth)), bool(low <= truth <= high)
