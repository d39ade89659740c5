"""Built-in models of a microwave resonator, measured as I and Q."""

from nextshot.algorithms.models.builtins.parts import Builtin, Part, readings


def _resonator(summary: str, depth: str) -> Builtin:
    return Builtin(
        summary,
        f"line*(1 - {depth}*exp(1j*phi)/(1 + 2j*Ql*(frequency/fr - 1)))",
        {"frequency": Part("of the probe", '{ min = 5.997e9, max = 6.003e9, unit = "Hz" }')},
        {
            "fr": Part("resonance frequency", '{ uniform = [5.998e9, 6.002e9], unit = "Hz" }'),
            "Ql": Part("loaded quality factor", "{ loguniform = [1e4, 4e4] }"),
            "Qc": Part("magnitude of the coupling quality factor", "{ loguniform = [2e4, 6e4] }"),
            "phi": Part("asymmetry, from a mismatch", '{ uniform = [-0.6, 0.6], unit = "rad" }'),
            "a": Part("amplitude away from resonance", "{ uniform = [0.5, 1.5] }"),
            "alpha": Part(
                "phase of the line at fr",
                '{ uniform = [-3.141592653589793, 3.141592653589793], unit = "rad" }',
            ),
            "delay": Part("electrical delay of the line", '{ uniform = [0.0, 1e-7], unit = "s" }'),
        },
        readings(0.02),
        ["fr", "Ql", "Qc"],
        {
            "Qi": Part("internal quality factor, by diameter correction", "1/(1/Ql - cos(phi)/Qc)"),
            "linewidth": Part("full width at half power", "fr/Ql", "as fr"),
        },
        ["Ql*cos(phi) < Qc"],
        {"line": "a*exp(1j*(alpha - 2*pi*(frequency - fr)*delay))"},
    )


RESONATORS = {
    "notch": _resonator("A resonator beside a feedline, in transmission", "Ql/Qc"),
    "reflection": _resonator("A resonator with one port, in reflection", "2*Ql/Qc"),
}
