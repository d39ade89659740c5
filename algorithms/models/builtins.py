"""The built-in models. Each is only a formula with names for its parts, and a starter to edit.

A starter is kept as the TOML that a user will read. A binomial one must hold its formula within
0..1 over the whole prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


class Part(NamedTuple):
    meaning: str
    text: str  # a derived quantity's formula; for anything else, its starter's TOML


@dataclass(frozen=True)
class Builtin:
    summary: str
    formula: str
    settings: dict[str, Part]
    parameters: dict[str, Part]
    stream: dict[str, Part]  # the starter's noise, and its other keys
    target: list[str]
    derived: dict[str, Part] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)


def _counts(shots: int) -> dict[str, Part]:
    return {
        "noise": Part("a value is a count of successes", '"binomial"'),
        "shots": Part("repetitions in one measurement", str(shots)),
    }


def _readings(sigma: float) -> dict[str, Part]:
    return {
        "noise": Part("a value is a reading with normal scatter", '"gaussian"'),
        "sigma": Part("its standard deviation; or name a parameter, to learn it", str(sigma)),
    }


def _band(low: float, high: float, k: int, n: int) -> str:
    """A prior for the k-th of n frequencies: its part of a band, half shared with the next."""
    ends = (low + (high - low) * index / (n + 1) for index in (k - 1, k + 1))
    written = ", ".join(f"{end:.4g}".replace("e+0", "e") for end in ends)
    return f'{{ uniform = [{written}], unit = "Hz" }}'


def _ascending(n: int) -> list[str]:
    return [f"f{k} < f{k + 1}" for k in range(1, n)]


def _lines(summary: str, shape: str, area: str, n: int) -> Builtin:
    ks = range(1, n + 1)
    parameters: dict[str, Part] = {}
    derived: dict[str, Part] = {}
    for k in ks:
        parameters |= {
            f"f{k}": Part(f"centre of line {k}", _band(2.82e9, 2.92e9, k, n)),
            f"w{k}": Part("its full width at half height", '{ uniform = [2e6, 8e6], unit = "Hz" }'),
            f"a{k}": Part("its height; negative for a dip", "{ uniform = [0.3, 1.0] }"),
        }
        derived |= {
            f"Q{k}": Part(f"quality factor of line {k}", f"f{k}/w{k}"),
            f"area{k}": Part("its area", f"a{k}*w{k}*{area}"),
        }
    knob = '{ min = 2.8e9, max = 2.94e9, step = 1e5, unit = "Hz" }'
    return Builtin(
        summary,
        " + ".join(["c", *(shape.format(k=k) for k in ks)]),
        {"frequency": Part("where the line is probed", knob)},
        parameters | {"c": Part("background", "{ normal = [0.0, 0.1] }")},
        _readings(0.05),
        [f"f{k}" for k in ks],
        derived,
        _ascending(n),
    )


def _lorentzian(n: int) -> Builtin:
    shape = "a{k}/(1 + (2*(frequency - f{k})/w{k})**2)"
    return _lines("Lorentzian lines on a flat background", shape, "pi/2", n)


def _gaussian(n: int) -> Builtin:
    shape = "a{k}*exp(-log(16)*((frequency - f{k})/w{k})**2)"
    return _lines("Gaussian lines on a flat background", shape, "sqrt(pi/log(16))", n)


def _tones(n: int) -> Builtin:
    # A cosine and a sine, where an amplitude and a phase would do, since these are both linear.
    shape = "exp(-t/tau{k})*(a{k}*cos(2*pi*f{k}*t) + b{k}*sin(2*pi*f{k}*t))"
    ks = range(1, n + 1)
    parameters: dict[str, Part] = {}
    derived: dict[str, Part] = {}
    for k in ks:
        parameters |= {
            f"f{k}": Part(f"frequency of tone {k}", _band(50, 500, k, n)),
            f"tau{k}": Part("its amplitude's 1/e time", '{ loguniform = [0.02, 0.2], unit = "s" }'),
            f"a{k}": Part("its cosine's amplitude", "{ normal = [0.0, 1.0] }"),
            f"b{k}": Part("its sine's amplitude", "{ normal = [0.0, 1.0] }"),
        }
        derived |= {
            f"amplitude{k}": Part(f"amplitude of tone {k} at t = 0", f"hypot(a{k}, b{k})"),
            f"Q{k}": Part("its quality factor", f"pi*f{k}*tau{k}"),
        }
    knob = '{ min = 0.0, max = 0.1, step = 1e-4, unit = "s" }'
    return Builtin(
        "Damped tones, as in a ring-down or a free induction decay",
        " + ".join(["c", *(shape.format(k=k) for k in ks)]),
        {"t": Part("time since the excitation", knob)},
        parameters | {"c": Part("offset", "{ normal = [0.0, 0.1] }")},
        _readings(0.05),
        [f"f{k}" for k in ks],
        derived,
        _ascending(n),
    )


_AMPLITUDE = Part("amplitude: half the contrast", "{ uniform = [0.3, 0.45] }")
_MIDDLE = Part("the level that it decays to", "{ uniform = [0.46, 0.54] }")
_WAIT = '{ min = 0.0, max = 1e-3, step = 1e-7, unit = "s" }'
_LIFETIME = '{ loguniform = [5e-6, 3e-4], unit = "s" }'

SINGLE: dict[str, Builtin] = {
    "ramsey": Builtin(
        "Ramsey fringes: detuning and dephasing time",
        "c + a*exp(-delay/T2)*cos(2*pi*f*delay + phi)",
        {
            "delay": Part(
                "time between the two pulses", '{ min = 0.0, max = 3e-5, step = 1e-8, unit = "s" }'
            )
        },
        {
            "f": Part("detuning, without its sign", '{ uniform = [1e5, 3e6], unit = "Hz" }'),
            "T2": Part("dephasing time, T2*", '{ loguniform = [2e-6, 5e-5], unit = "s" }'),
            "phi": Part("phase at zero delay", '{ normal = [0.0, 0.1], unit = "rad" }'),
            "a": _AMPLITUDE,
            "c": _MIDDLE,
        },
        _counts(50),
        ["f"],
        {"linewidth": Part("full width at half height", "1/(pi*T2)")},
    ),
    "rabi": Builtin(
        "Rabi oscillation: drive strength and the length of a pi pulse",
        "c - a*exp(-duration/tau)*cos(2*pi*f*duration)",
        {
            "duration": Part(
                "length of the pulse", '{ min = 0.0, max = 2e-6, step = 1e-9, unit = "s" }'
            )
        },
        {
            "f": Part("Rabi frequency", '{ uniform = [1e6, 3e7], unit = "Hz" }'),
            "tau": Part("decay time under drive", '{ loguniform = [3e-7, 5e-6], unit = "s" }'),
            "a": _AMPLITUDE,
            "c": _MIDDLE,
        },
        _counts(50),
        ["f"],
        {"pi_time": Part("length of a pi pulse", "1/(2*f)")},
    ),
    "t1": Builtin(
        "Energy relaxation",
        "c + a*exp(-delay/T1)",
        {"delay": Part("time from the pi pulse to the readout", _WAIT)},
        {
            "T1": Part("relaxation time", _LIFETIME),
            "a": Part("contrast", "{ uniform = [0.6, 0.89] }"),
            "c": Part("the level that it decays to", "{ uniform = [0.01, 0.1] }"),
        },
        _counts(50),
        ["T1"],
        {"rate": Part("relaxation rate", "1/T1")},
    ),
    "echo": Builtin(
        "Hahn echo, with a stretched exponential decay",
        "c + a*exp(-(delay/T2)**beta)",
        {"delay": Part("total time of free evolution", _WAIT)},
        {
            "T2": Part("coherence time", _LIFETIME),
            "beta": Part("stretch: 1 is exponential, 2 is Gaussian", "{ uniform = [1.0, 3.0] }"),
            "a": _AMPLITUDE,
            "c": _MIDDLE,
        },
        _counts(50),
        ["T2"],
        {"rate": Part("decoherence rate", "1/T2")},
    ),
    "rb": Builtin(
        "Randomized benchmarking: error per gate",
        "c + a*p**length",
        {"length": Part("gates in a sequence", '{ min = 1, max = 5000, step = 1, scale = "log" }')},
        {
            "p": Part("depolarizing parameter", "{ uniform = [0.95, 0.9999] }"),
            "a": Part("amplitude of the decay", "{ uniform = [0.3, 0.45] }"),
            "c": Part("the level that it decays to, near 1/2**qubits", _MIDDLE.text),
            "qubits": Part("how many the gates act on", "{ fixed = 1 }"),
        },
        _counts(50),
        ["p"],
        {"error_per_gate": Part("mean infidelity of a Clifford gate", "(1 - p)*(1 - 0.5**qubits)")},
    ),
    "phase": Builtin(
        "Iterative phase estimation",
        "(1 + v*cos(repeats*phi - theta))/2",
        {
            "repeats": Part(
                "applications of the gate", "{ values = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512] }"
            ),
            "theta": Part("phase of the readout", '{ min = -3.1416, max = 3.1416, unit = "rad" }'),
        },
        {
            "phi": Part(
                "phase of one application",
                '{ uniform = [-3.141592653589793, 3.141592653589793], periodic = true, unit = "rad" }',  # noqa: E501
            ),
            "v": Part("visibility", "{ fixed = 0.95 }"),
        },
        _counts(10),
        ["phi"],
    ),
    "level": Builtin(
        "A drifting level, read by a plain sensor",
        "level",
        {},
        {
            "level": Part(
                "the quantity read; drift is per square root of a second",
                "{ normal = [0.0, 10.0], drift = 0.01 }",
            )
        },
        _readings(0.5) | {"interval": Part("seconds between readings that give no time", "1.0")},
        ["level"],
    ),
}
COUNTED: dict[str, Callable[[int], Builtin]] = {
    "lorentzian": _lorentzian,
    "gaussian": _gaussian,
    "tones": _tones,
}
