"""Whether Gaussians can stand for a posterior, so that the rejection filter may track it."""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.engines.bank import Bank
from nextshot.algorithms.engines.tracking import Mode, Modes, Tracker
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import label_modes
from nextshot.algorithms.numerics.periodic import PERIOD
from nextshot.algorithms.numerics.quadrature import normal_nodes, usual_count
from nextshot.algorithms.numerics.shape import count_modes, distance_from_gaussian
from nextshot.algorithms.readings.rows import Readings
from nextshot.algorithms.samplers.importance import Weighed

_YOUNG = 32  # rows; after them, a drifting coordinate may be as narrow as it will ever be
_LINEAR = 0.7  # the share of a prediction's variance that its slopes must explain


def fits(model: Model, tracking: bool, found: Weighed) -> bool:
    """Once `tracking`, it takes twice the misfit to go back, or the engine would dither."""
    pairs = zip(found.mixture.parts, found.mixture.shares, strict=True)
    weighty = [part for part, share in pairs if share > tuning.STRAY_SHARE]
    return found.distance < (1 + tracking) * _tolerance(model) and all(
        _is_safe(model, p, 0) for p in weighty
    )


def needs_no_search(model: Model, tracker: Tracker, first: Readings) -> bool:
    """If all but a sigma and the rates drift, in a linear formula, Kalman filters are exact."""
    linear = tracker.banks is not None and tracker.banks.kalman and tracker.banks.takes(first)
    return (
        linear and not model.space.restricted and model.formula_coordinates == model.drift.drifting
    )


def looks_gaussian(model: Model, sample: Sample, rows: int) -> bool:
    # Beside a drift, a bank holds a learnt sigma or rate in any shape.
    held = model.formula_coordinates if model.drift else list(range(model.space.dimension))
    fitted, points = Gaussian.fit(*sample), sample.points[held]
    distance = distance_from_gaussian(points, sample.weights, fitted.reordered(held)) if held else 0
    return distance < _tolerance(model) and _is_safe(model, fitted, rows)


def as_modes(model: Model, sample: Sample, rows: int, several: bool = False) -> Modes | None:
    """From particles under drift, which no solve can check."""
    labels = label_modes(*sample) if several else np.zeros(sample.weights.size, dtype=np.intp)
    shares, modes = np.bincount(labels, sample.weights).astype(float), []
    for label, share in enumerate(shares):
        own = Sample(sample.points[:, labels == label], sample.weights[labels == label] / share)
        # Moments alone can miss two modes.
        if not looks_gaussian(model, own, rows) or any(
            count_modes(own.points[index], own.weights) > 1 for index in model.formula_coordinates
        ):
            return None
        fitted = Gaussian.fit(*own)
        modes.append(Mode(fitted, Bank.of(fitted, model.drift, own) if Bank.suits(model) else None))
    return Modes(modes, shares, model.space.periodic) if len(modes) <= tuning.MOST_MODES else None


def outgrown(model: Model, before: Modes, after: Modes, elapsed: float) -> bool:
    """Whether one step took it round a period, or past a constraint. Solves see a slow creep."""
    space, drift = model.space, model.drift
    if drift.processes and (space.periodic or space.restricted):
        diffused = drift.diffuse(before.leading, elapsed)
        if (diffused.sds[space.periodic] > PERIOD / 6).any() or _leaks(model, diffused):
            return True
    if not space.restricted:
        return False
    shrank = after.leading.log_volume < before.leading.log_volume - 0.02
    return (bool(drift) or shrank) and _leaks(model, after.leading)


def _tolerance(model: Model) -> float:
    if not model.drift:
        return min(
            tuning.TOLERANCE_PER_UNKNOWN * (model.space.dimension - 0.5), tuning.MOST_TOLERANCE
        )
    return tuning.STEADY_TOLERANCE if model.drift.steady else tuning.DRIFTING_TOLERANCE


def _is_safe(model: Model, belief: Gaussian, rows: int) -> bool:
    """A prior is Gaussian too, but a line that could be anywhere has still to be searched for."""
    wide = belief.sds > tuning.WIDE
    if rows > _YOUNG:
        wide[[index for index in model.drift.drifting if index not in model.space.periodic]] = False
    if wide[model.formula_coordinates].any():
        nodes = normal_nodes(len(wide), 64 + 16 * len(wide))
        points = np.where(wide[:, None], belief.place(nodes.points), belief.mean[:, None])
        scope = model.probe_settings | model.space.values(points)
        for mean in model.respond(scope, (model.prior_predictions.shape[1], nodes.weights.size)):
            deviation = mean - mean.dot(nodes.weights)[:, None]
            spread = np.square(deviation).dot(nodes.weights).sum()
            linear = np.square((deviation * nodes.weights).dot(nodes.points.T)).sum()
            if not linear >= _LINEAR * spread and not (mean == mean[:, :1]).all():
                return False
    return not _leaks(model, belief)


def _leaks(model: Model, belief: Gaussian) -> bool:
    """Whether the Gaussian reaches past a constraint or a limit."""
    if not model.space.restricted:
        return False
    nodes = normal_nodes(len(belief.mean), usual_count(len(belief.mean)), 1.4)
    inside = nodes.weights.dot(model.space.allows(belief.place(nodes.points)))
    return bool(inside < 1 - tuning.STRAY_SHARE)
