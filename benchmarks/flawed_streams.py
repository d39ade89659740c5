"""Streams of several kinds, for the benchmarks of false alarms and of flawed configs."""

from typing import Any

from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.simulation import SimulatedSystem

Table = dict[str, Any]


def stream(formula: Any, settings: Table, priors: Table, **keys: Any) -> Table:
    model = {"formula": formula, "parameters": priors}
    usual = {"noise": "gaussian", "interval": 1.0, "target": [next(iter(priors))]}
    return usual | {"settings": settings, "models": {"m": model}} | keys


def between(low: float, high: float, **keys: Any) -> Table:
    return {"uniform": [low, high]} | keys


TIME, DETUNING = {"t": {"min": 0.05, "max": 10.0}}, {"x": {"min": -5.0, "max": 5.0}}
SIGMA = {"s": {"loguniform": [0.02, 0.3]}}
RABI = "c - a*cos(w*t)*exp(-t/8)"
PEAK = "b + h*exp(-(x - p)**2/(2*u**2))"


def rabi(**drift: Any) -> Table:
    priors = {"w": between(2, 6, **drift), "a": between(0.3, 0.42), "c": between(0.47, 0.53)}
    return stream(RABI, TIME, priors, noise="binomial", shots=50)


def peak(height: float, keys: Table, extra: Table | None = None, **drift: Any) -> Table:
    priors = {"p": between(-2, 2, **drift), "u": between(0.5, 1.0)}
    priors |= {"h": between(0.7 * height, 1.3 * height), "b": between(0.1 * height, 0.3 * height)}
    return stream(PEAK, DETUNING, priors | (extra or {}), **keys)


HELD = {"revert": {"mean": 0.0, "time": 3000.0}}
STREAMS = {
    "level": stream("v", {}, {"v": {"normal": [0, 3]}} | SIGMA, sigma="s"),
    "decay": stream("a*exp(-t/T)", TIME, {"T": between(1, 6), "a": between(0.7, 1.3)}, sigma=0.05),
    "rabi": rabi(),
    "peak": peak(1.0, {"sigma": "s"}, SIGMA),
    "counts": peak(60.0, {"noise": "poisson"}),
    "faint counts": peak(1.0, {"noise": "poisson"}),
    "quadratures": stream(
        {"I": "a*cos(w*t)*exp(-t/5)", "Q": "a*sin(w*t)*exp(-t/5)"},
        TIME,
        {"w": between(2, 6), "a": between(0.7, 1.3)},
        sigma=0.2,
    ),
    "drifting rabi": rabi(drift=0.002, revert={"mean": 4.0, "time": 1e5}),
    "drifting peak": peak(1.0, {"sigma": 0.1}, drift=0.01, **HELD),
    "drifting traces": peak(1.0, {"sigma": 0.03}, drift=0.03, **HELD),
    "single shots": stream(
        "sin((w - w0)*t/2)**2",
        {"t": {"min": 0.1, "max": 1000.0, "scale": "log"}, "w0": {"min": -20.0, "max": 20.0}},
        {"w": between(0, 1.5, drift=0.02)},
        noise="binomial",
        shots=1,
    ),
}


def measure(name: str, estimator: Estimator, system: SimulatedSystem) -> None:
    """One measurement, which for "drifting traces" has 25 points."""
    if "traces" not in name:
        estimator.absorb(system.measure(estimator.ask().settings))
        return
    places = [-4.8 + 0.4 * index for index in range(25)]
    values = [system.measure({"x": x}, same_time=bool(i)).value for i, x in enumerate(places)]
    estimator.absorb(Measurement.model_validate({"settings": {"x": places}, "value": values}))
