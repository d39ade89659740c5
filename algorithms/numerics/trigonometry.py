"""Sine and cosine, which are most of the work in a fringe's formula.

On processors with AVX-512 numpy computes a tangent some ten times faster than a sine. There, large
arrays go by the tangent of the half angle, which is as accurate: to about 1e-16, absolutely.
"""

from typing import Any

import numpy as np
from numpy.lib.introspect import opt_func_info

_WORTHWHILE = 1000  # elements


def _has_fast_tangent() -> bool:
    targets = opt_func_info("^tan$", "float64").get("tan", {})
    return any(
        name in each["current"] for each in targets.values() for name in ("AVX512", "X86_V4")
    )


def sin_by_tangent(angle: Any) -> Any:
    if angle.size < _WORTHWHILE or angle.dtype.kind == "c":
        return np.sin(angle)
    tangent = np.tan(angle * 0.5)
    below = tangent * tangent
    below += 1.0
    tangent += tangent
    tangent /= below
    return tangent


def cos_by_tangent(angle: Any) -> Any:
    if angle.size < _WORTHWHILE or angle.dtype.kind == "c":
        return np.cos(angle)
    tangent = np.tan(angle * 0.5)
    tangent *= tangent
    tangent += 1.0
    return 2.0 / tangent - 1.0


FASTER = {"sin": sin_by_tangent, "cos": cos_by_tangent} if _has_fast_tangent() else {}
