"""What all figures share."""

import contextlib
import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from nextshot.adapters.terminal.quantities import Scale
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.numerics.arrays import Array

DATA, FIT, AS_WRITTEN = "0.25", "tab:blue", "tab:orange"
MISFIT = "tab:orange"
_FORMATS = ("png", "pdf", "svg")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's label is a dollar
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
}


def styled() -> contextlib.AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def plot_format(path: Path, option: str) -> str:
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"{option}: end the name with .png, .pdf or .svg, not as in {path.name!r}")
    return kind


class StyledFigure(Figure):
    """It keeps the style when it is saved later, and shows itself in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", 130)
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=80)
        return file.getvalue()


def plain_ticks(axis: Axis) -> None:
    """For a log scale, whose own labels are markup."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def axis_unit(values: Array, unit: str) -> tuple[float, str]:
    """What to divide by, and the unit with its prefix."""
    scale = Scale.choose(float(np.abs(values).max()), unit)
    return (10.0**scale.power, scale.unit) if scale.prefixed else (1.0, unit)


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
