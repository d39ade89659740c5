"""One simulated instrument calibrates five qubits from cold, and keeps them locked as they drift.

nextshot run examples/device.toml
python examples/device.py --seconds 60
"""

import argparse
import math
import random
import time
from dataclasses import dataclass

from nextshot.adapters.instrument import Device

DRIFTS = {"q0": 50.0, "q1": 100.0, "q2": 200.0, "q3": 400.0, "q4": 800.0}  # Hz/√s


@dataclass
class Qubit:
    """Stands in for the lab. Each experiment gives the chance that a shot finds it excited."""

    f: float
    pi_amplitude: float
    contrast: float
    T2: float
    drift: float
    rng: random.Random
    time: float | None = None

    @classmethod
    def unknown(cls, drift: float, rng: random.Random) -> "Qubit":
        ranges = (-15e6, 15e6), (0.2, 0.4), (0.78, 0.88), (15e-6, 40e-6)
        f, pi_amplitude, contrast, coherence = (rng.uniform(*each) for each in ranges)
        return cls(f, pi_amplitude, contrast, coherence, drift, rng)

    def wait_until(self, now: float) -> None:
        seconds = 0.0 if self.time is None else max(now - self.time, 0.0)
        self.f, self.time = self.rng.gauss(self.f, self.drift * math.sqrt(seconds)), now

    def measure(self, experiment: str, settings: dict[str, float], shots: int) -> int:
        """How many of the shots find it excited."""
        chance = 0.05 + self.contrast * getattr(self, experiment)(**settings)
        return sum(self.rng.random() < chance for _ in range(shots))

    def line(self, drive: float) -> float:
        return 0.5 / (1 + ((drive - self.f) / 1.2e6) ** 2)

    def rabi(self, drive: float, amplitude: float, pulses: float) -> float:
        rate = 2.5e6 * amplitude / self.pi_amplitude
        total = math.hypot(rate, drive - self.f, 1.0)
        return (rate / total * math.sin(math.pi * total * 200e-9 * pulses)) ** 2

    def ramsey(self, drive: float, amplitude: float, delay: float, phase: float) -> float:
        turns = (self.f - drive) * delay
        fringe = math.exp(-delay / self.T2) * math.cos(2 * math.pi * turns + phase)
        return math.sin(math.pi * amplitude / self.pi_amplitude) ** 2 * (1 + fringe) / 2


def serve(device: Device, qubits: dict[str, Qubit], seconds: float) -> None:
    """Measures whatever needs it most, until nothing has needed it once and then for so long."""
    started, until, shots = time.time(), math.inf, 0
    while time.time() < until:
        if found := device.ask(wait=0.1):
            stream, design = found
            name, experiment = stream.split("_")
            qubits[name].wait_until(time.time())
            value = qubits[name].measure(experiment, design.settings, design.shots)
            device.tell(stream, design.settings, value)
            shots += design.shots
        if until == math.inf and all(each.stop for each in device.standings().values()):
            print(f"Calibrated from cold in {time.time() - started:.0f} s and {shots:,} shots.")
            until, shots = time.time() + seconds, 0
    print(f"Kept locked for {seconds:g} s with {shots:,} shots.")


def report(device: Device, qubits: dict[str, Qubit]) -> None:
    for name, qubit in qubits.items():
        f = device.estimate(f"{name}_ramsey").models["fringe"].parameters["f"]
        pulse = device.estimate(f"{name}_rabi").models["chevron"].parameters["pi_amplitude"]
        print(
            f"{name}: f = {f.mean / 1e3:.1f} ± {f.sd / 1e3:.1f} kHz (truth {qubit.f / 1e3:.1f}), "
            f"pi pulse {pulse.mean:.4f} ± {pulse.sd:.4f} V (truth {qubit.pi_amplitude:.4f})"
        )


def make_qubits(seed: int) -> dict[str, Qubit]:
    return {name: Qubit.unknown(x, random.Random(f"{seed} {name}")) for name, x in DRIFTS.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--broker", default="mqtt://127.0.0.1:1883")
    parser.add_argument("--seconds", type=float, default=60, help="to keep them locked")
    parser.add_argument("--seed", type=int, default=0, help="of the qubits")
    options = parser.parse_args()
    with Device(options.broker) as lab:
        serve(lab, simulated := make_qubits(options.seed), options.seconds)
        report(lab, simulated)
