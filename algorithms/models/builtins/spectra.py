"""Built-in models with any number of like terms: lines, tones and lifetimes."""

from collections.abc import Callable
from dataclasses import replace

from nextshot.algorithms.models.builtins.parts import Builtin, Part, readings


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
            f"area{k}": Part("its area", f"a{k}*w{k}*{area}", f"as a{k} w{k}"),
        }
    knob = '{ min = 2.8e9, max = 2.94e9, step = 1e5, unit = "Hz" }'
    return Builtin(
        summary,
        " + ".join(["c", *(shape.format(k=k) for k in ks)]),
        {"frequency": Part("where the line is probed", knob)},
        parameters | {"c": Part("background", "{ normal = [0.0, 0.1] }")},
        readings(0.05),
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
            f"amplitude{k}": Part(
                f"amplitude of tone {k} at t = 0", f"hypot(a{k}, b{k})", f"as a{k}"
            ),
            f"Q{k}": Part("its quality factor", f"pi*f{k}*tau{k}"),
        }
    knob = '{ min = 0.0, max = 0.1, step = 1e-4, unit = "s" }'
    return Builtin(
        "Damped tones, as in a ring-down or a free induction decay",
        " + ".join(["c", *(shape.format(k=k) for k in ks)]),
        {"t": Part("time since the excitation", knob)},
        parameters | {"c": Part("offset", "{ normal = [0.0, 0.1] }")},
        readings(0.05),
        [f"f{k}" for k in ks],
        derived,
        _ascending(n),
    )


def _voigt(n: int) -> Builtin:
    widths = "g{k}/sqrt(log(256)), l{k}/2"
    shape = f"a{{k}}*voigt_profile(frequency - f{{k}}, {widths})/peak{{k}}"
    lines = _lines("Voigt lines: Lorentzians, each blurred by a Gaussian", shape, "", n)
    parameters: dict[str, Part] = {}
    derived: dict[str, Part] = {}
    width = '{ uniform = [1e6, 6e6], unit = "Hz" }'
    for k in range(1, n + 1):
        parameters |= {
            f"f{k}": lines.parameters[f"f{k}"],
            f"g{k}": Part("the Gaussian's full width at half height", width),
            f"l{k}": Part("the Lorentzian's", width),
            f"a{k}": lines.parameters[f"a{k}"],
        }
        whole = f"0.5346*l{k} + sqrt(0.2166*l{k}**2 + g{k}**2)"  # Olivero and Longbothum's
        derived |= {
            f"w{k}": Part(f"full width of line {k} at half height, to 0.03%", whole, f"as l{k}"),
            f"area{k}": Part("its area", f"a{k}/peak{k}", f"as a{k} l{k}"),
        }
    return replace(
        lines,
        parameters=parameters | {"c": lines.parameters["c"]},
        derived=derived,
        define={f"peak{k}": f"voigt_profile(0, {widths.format(k=k)})" for k in range(1, n + 1)},
    )


def _lifetime(n: int) -> Builtin:
    shape = "a{k}/2*exp((w/tau{k})**2/2 - u/tau{k})*erfc((w/tau{k} - u/w)/sqrt(2))"
    ks = range(1, n + 1)
    parameters: dict[str, Part] = {}
    for k in ks:
        low, high = (0.5 * 20 ** (index / (n + 1)) for index in (k - 1, k + 1))
        parameters |= {
            f"tau{k}": Part(
                f"lifetime {k}", f'{{ loguniform = [{low:.2g}, {high:.2g}], unit = "ns" }}'
            ),
            f"a{k}": Part("its counts in a bin, at the pulse", "{ uniform = [500.0, 5000.0] }"),
        }
    total, weighted = (" + ".join(each.format(k=k) for k in ks) for each in ("a{k}", "a{k}*tau{k}"))
    mean = Part("the lifetimes' mean, by amplitude", f"({weighted})/({total})", "as tau1")
    return Builtin(
        "Fluorescence lifetimes, seen through a Gaussian instrument response",
        " + ".join(["c", *(shape.format(k=k) for k in ks)]),
        {"t": Part("time of the bin", '{ min = 0.0, max = 50.0, step = 0.025, unit = "ns" }')},
        parameters
        | {
            "t0": Part("time of the pulse", '{ uniform = [4.0, 6.0], unit = "ns" }'),
            "w": Part(
                "the response's standard deviation", '{ uniform = [0.05, 0.3], unit = "ns" }'
            ),
            "c": Part("background counts in a bin", "{ uniform = [1.0, 30.0] }"),
        },
        {"noise": Part("a value is a count of photons", '"poisson"')},
        [f"tau{k}" for k in ks],
        {"mean_lifetime": mean} if n > 1 else {},
        [f"tau{k} < tau{k + 1}" for k in range(1, n)],
        {"u": "t - t0"},
    )


COUNTED: dict[str, Callable[[int], Builtin]] = {
    "lorentzian": _lorentzian,
    "gaussian": _gaussian,
    "voigt": _voigt,
    "tones": _tones,
    "lifetime": _lifetime,
}
