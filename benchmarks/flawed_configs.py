"""How estimates fare when the experiment differs from the config, for other formulas and noises.

Each trial is a closed loop of 600 measurements, with a look after 400, 500 and 600. An estimate
misleads if it is over 4 sd off with no warning. The cause is that of the likeliest allowance.

usage: python benchmarks/flawed_configs.py [TRIALS [WORD ...]]
"""

import sys
import time
from collections import Counter

import numpy as np
from flawed_streams import PEAK, RABI, STREAMS, measure

from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws

CASES = [
    ("level", "flicker.v=0.1"),
    ("level", "jumps.v=2"),
    ("level", "drift.v=0.05"),
    ("level", "correlation=0.8"),
    ("decay", "drift.T=0.01"),
    ("decay", "scatter=2"),
    ("decay", "formula=a*exp(-t/T) + 0.04"),
    ("decay", "formula=a*exp(-(t/T)**1.3)"),
    ("rabi", "drift.w=0.004"),
    ("rabi", "drift.w=0.03"),
    ("rabi", "flicker.w=0.03"),
    ("rabi", "jumps.w=0.15"),
    ("rabi", "scatter=1.6"),
    ("rabi", "formula=" + RABI.replace("w*t", "w*t*(1 - 0.002*t)")),
    ("rabi", "dark=300:460"),
    ("peak", "drift.p=0.02"),
    ("peak", "drift.h=0.01"),
    ("peak", "correlation=0.7"),
    ("peak", "formula=" + PEAK + " + 0.05*x"),
    ("peak", "formula=" + PEAK + " + 0.25*exp(-(x - p - 1.5)**2)"),
    ("peak", "dark=300:460"),
    ("counts", "jumps.p=0.4"),
    ("counts", "dark=0:450"),
    ("faint counts", "drift.p=0.03"),
    ("quadratures", "drift.w=0.01"),
    ("quadratures", "correlation=0.8"),
    ("drifting rabi", "drift.w=0.01"),
    ("drifting rabi", "formula=" + RABI.replace("w*t", "w*t + 0.3")),
    ("drifting peak", "jumps.p=0.7"),
    ("drifting peak", "dark=300:460"),
    ("single shots", "drift.w=0.06"),
]


def run(name: str, flaw: str, trials: int) -> None:
    looks, causes, restarts, started = [], Counter[str](), 0, time.process_time()
    for seed in range(trials):
        estimator = Estimator.from_dict(STREAMS[name] | {"seed": seed})
        system = SimulatedSystem(estimator.config, seed, flaws=Flaws.parse([flaw]))
        (target,) = estimator.config.target
        for count in range(1, 601):
            measure(name, estimator, system)
            if count in (400, 500, 600):
                estimate, truth = estimator.estimate(), system.truth[target]
                found, health = estimate.models["m"].parameters[target], estimate.health
                warned = bool({each.code for each in health.warnings} - {"at_edge", "outliers"})
                misleads = abs(found.mean - truth) > 4 * found.sd and not warned
                looks.append((found.low <= truth <= found.high, warned, misleads))
                causes.update(each.cause for each in health.allowances[:1])
        restarts += health.restarts
    covers, warns, misleads = np.mean(looks, axis=0)
    print(
        f"{name}, {flaw}: covers {covers:.0%}, warns {warns:.0%}, misleads {misleads:.0%}, "
        f"{restarts / trials:.1f} restarts, {dict(causes.most_common(3))}, "
        f"{(time.process_time() - started) / trials:.1f} s",
        flush=True,
    )


if __name__ == "__main__":
    for stream, text in CASES:
        if not sys.argv[2:] or any(word in f"{stream}, {text}" for word in sys.argv[2:]):
            run(stream, text, int(sys.argv[1]) if sys.argv[1:] else 20)
