"""What a formula may call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms.numerics import traces

_ANALYTIC = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh sinc "
    "exp expm1 log log1p log2 log10 sqrt square erf erfc"
)
TO_REAL = {"real", "imag", "abs", "angle"}
ON_COMPLEX = {*_ANALYTIC.split(), *TO_REAL, "conj", "power", "where", "convolve", "shift"}

_ELEMENTWISE = {
    **dict.fromkeys([*_ANALYTIC.split(), *sorted(TO_REAL), "conj"], 1),
    **dict.fromkeys(["sign", "floor", "ceil", "j0", "j1"], 1),
    **dict.fromkeys(["arctan2", "hypot", "minimum", "maximum", "power", "heaviside"], 2),
    **dict.fromkeys(["where", "clip", "voigt_profile"], 3),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np if hasattr(np, name) else special, name) for name in _ELEMENTWISE
}
ALONG_A_TRACE: dict[str, Callable[..., Any]] = {"convolve": traces.convolve, "shift": traces.shift}
ARITY = _ELEMENTWISE | dict.fromkeys(ALONG_A_TRACE, 2)
SHAPING = FUNCTIONS.keys() - {"real", "imag", "conj"}  # those that do more than pick a part
CONSTANTS = {"pi": np.float64(np.pi)}
