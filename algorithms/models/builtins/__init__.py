"""The built-in models: `SINGLE` as they are, and `COUNTED` for a number of terms."""

from nextshot.algorithms.models.builtins.atoms import ATOMS
from nextshot.algorithms.models.builtins.parts import Builtin, Part, readings
from nextshot.algorithms.models.builtins.qubits import QUBITS
from nextshot.algorithms.models.builtins.resonators import RESONATORS
from nextshot.algorithms.models.builtins.spectra import COUNTED

__all__ = ["COUNTED", "SINGLE", "Builtin", "Part"]

SINGLE: dict[str, Builtin] = {
    **QUBITS,
    **RESONATORS,
    **ATOMS,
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
        readings(0.5) | {"interval": Part("seconds between readings that give no time", "1.0")},
        ["level"],
    ),
}
