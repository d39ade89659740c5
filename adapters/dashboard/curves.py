"""What a worker process works out for the dashboard: the fitted curves, and any misfit."""

from collections.abc import Mapping, Sequence

from nextshot.algorithms.belief.summary import Curve
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.numerics.arrays import Array


class CurveWithMisfit(Curve):
    """The curve of a formula that has a wrong shape. Readings lie above it by `misfit`."""

    misfit: Array


def curves_to_draw(
    estimator: Estimator, settings: Mapping[str, Sequence[float]], model: str | None
) -> dict[str, Curve]:
    """As `Estimator.predict`, so that one request gives a curve and a misfit of the same belief."""
    curves = estimator.predict(settings, model)
    for channel, misfit in estimator.misfit(settings, model).items():
        curve = CurveWithMisfit(*curves[channel])
        curve.misfit = misfit
        curves[channel] = curve
    return curves
