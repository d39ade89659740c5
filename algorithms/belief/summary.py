"""From a belief's draws to the figures that users read."""

import math
from typing import NamedTuple

import numpy as np

from nextshot.algorithms.belief.rivals import rate_grids
from nextshot.algorithms.engines.base import Engine, Sample
from nextshot.algorithms.messages import Summary
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.transforms import wrap
from nextshot.algorithms.numerics.arrays import Array, Values, normalise, quantiles, resample

_INTERVAL = np.array([0.025, 0.975])
_NEGLIGIBLE = 1e-3  # of a drift rate's probability
_CURVE_DRAWS = 400
_CURVE_BLOCK = 256


class Curve(NamedTuple):
    """A formula's value at some settings, with its central 95% credible band."""

    mean: Array
    low: Array
    high: Array
    noise_sd: float | None  # sigma, where that is one number or is learnt


def pooled_sample(engines: list[Engine], excess: float) -> Sample:
    """Of one model over its drift rates, widened for noise `excess` times the stated variance."""
    shares = normalise(np.array([engine.log_evidence for engine in engines]))[0]
    parts = [
        (each.sample(), share)
        for each, share in zip(engines, shares, strict=True)
        if share > _NEGLIGIBLE
    ]
    points = np.hstack([sample.points for sample, _ in parts])
    weights = np.concatenate([sample.weights * share for sample, share in parts])
    weights /= weights.sum()
    space = engines[0].model.space
    points = space.gathered(points, weights)
    if excess > 1:
        mean = points.dot(weights)[:, None]
        variance = np.square(points - mean).dot(weights)[:, None]
        # Only what the data say is in doubt: the prior, whose variance is 1, is as good as before.
        from_prior = np.minimum(variance, 1.0)
        from_prior[list(engines[0].setup.drift.walks)] = 0.0  # that prior is long forgotten
        points = mean + (points - mean) / np.sqrt(from_prior + (1 - from_prior) / excess)
        allowed = weights * space.allows(points)
        weights = allowed / allowed.sum() if allowed.any() else weights
    return Sample(points, weights)


def summarise(values: Array, weights: Array) -> Summary | None:
    """Over the draws where the value is defined; None if that is under half of them."""
    weights = np.where(np.abs(values) < 1e150, weights, 0.0)
    if not weights.sum() > 0.5:
        return None
    weights /= weights.sum()
    pivot = float(values[weights.argmax()])  # keeps the digits of 1e7 ± 1e-6
    offsets = np.where(weights > 0, values - pivot, 0.0)
    mean = float(offsets.dot(weights))
    low, high = pivot + quantiles(offsets, weights, _INTERVAL)
    sd = math.sqrt(float(np.square(offsets - mean).dot(weights)))
    return Summary(mean=pivot + mean, sd=sd, low=low, high=high)


def parameters_and_derived(
    model: Model, sample: Sample
) -> tuple[dict[str, Summary], dict[str, Summary]]:
    points, weights = sample
    if periodic := model.space.periodic:  # the mean goes into the prior's period
        means = points[periodic].dot(weights)[:, None]
        points = points.copy()
        points[periodic] += wrap(means) - means
    values = model.space.values(points)
    derived = {name: formula(values) for name, formula in model.derived.items()}

    def summaries(quantities: Values) -> dict[str, Summary]:
        found = {
            n: summarise(np.broadcast_to(v, weights.shape), weights) for n, v in quantities.items()
        }
        return {name: summary for name, summary in found.items() if summary}

    return summaries({name: values[name] for name in model.space.priors}), summaries(derived)


def learnt_rates(engines: list[Engine]) -> dict[str, Summary]:
    """The evidence is smooth in log(rate), so a spline through the grid gives the posterior."""
    summaries = {}
    for name, grid in rate_grids(engines[0].model).items():
        if len(grid) == 1:
            continue
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        evidence = [
            normalise(np.array([e.log_evidence for e in engines if e.setup.rates[name] == rate]))[1]
            for rate in grid
        ]
        # In units of cells. A spline can be misled by steep slopes, so it is trusted near the best.
        fine = np.linspace(-0.5, len(grid) - 0.5, 40 * len(grid) + 1)
        cells = np.arange(len(grid))
        near = np.abs(fine - np.argmax(evidence)) < 1
        curve = np.where(near, CubicSpline(cells, evidence)(fine), np.interp(fine, cells, evidence))
        blur = np.exp(-0.5 * (np.arange(-20, 21) / 4) ** 2)  # a tenth of a cell: the spline's error
        weights = np.convolve(normalise(curve)[0], blur, "same")
        summary = summarise(grid[0] * (grid[1] / grid[0]) ** fine, weights / weights.sum())
        assert summary
        summaries[name] = summary
    return summaries


def curves(model: Model, sample: Sample, settings: dict[str, Array]) -> dict[str, Curve]:
    values = model.space.values(sample.points[:, resample(sample.weights, _CURVE_DRAWS, 0.5)])
    length = max((len(each) for each in settings.values()), default=1)
    bands = []
    for start in range(0, max(length, 1), _CURVE_BLOCK):
        block = {name: each[start : start + _CURVE_BLOCK, None] for name, each in settings.items()}
        shape = (min(_CURVE_BLOCK, length - start), _CURVE_DRAWS)
        predicted = np.array(model.respond({**values, **block}, shape))
        predicted = model.noise.possible(predicted)
        bands.append([predicted.mean(axis=2), *np.quantile(predicted, _INTERVAL, axis=2)])
    mean, low, high = np.concatenate(bands, axis=2)
    sigma = model.noise.config.sigma
    noise_sd = float(np.mean(values[sigma])) if isinstance(sigma, str) else sigma
    return {
        name: Curve(mean[i], low[i], high[i], noise_sd) for i, name in enumerate(model.channels)
    }
