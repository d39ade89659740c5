"""From a belief's draws to the figures that users read."""

from typing import NamedTuple

import numpy as np

from nextshot.algorithms.doubt.assessment import Assessment
from nextshot.algorithms.doubt.departures import ALONG_A_SETTING, Walk, has
from nextshot.algorithms.doubt.fitting import Fit
from nextshot.algorithms.doubt.misfit import expected_readings
from nextshot.algorithms.messages import Figures, Summary
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import (
    Array,
    Sample,
    Values,
    mean_and_sd,
    quantiles,
    resample,
)
from nextshot.algorithms.numerics.periodic import wrap
from nextshot.algorithms.readings.rows import on_every_channel

_INTERVAL = np.array([0.025, 0.975])
_SAME = 0.02  # sds
_CURVE_DRAWS = 400
_FEW_CURVE_DRAWS = 80  # for a function that is called once for each
_CURVE_BLOCK = 256


class Curve(NamedTuple):
    """A formula's value at some settings, with its central 95% credible band."""

    mean: Array
    low: Array
    high: Array
    noise_sd: float | Array | None  # the stream's sigma; at each setting, if it is a formula


def summarise(values: Array, weights: Array) -> Summary | None:
    """Over the draws where the value is defined; None if that is under half of them."""
    weights = np.where(np.abs(values) < 1e150, weights, 0.0)
    if not weights.sum() > 0.5:
        return None
    weights /= weights.sum()
    pivot = float(values[weights.argmax()])  # keeps the digits of 1e7 ± 1e-6
    offsets = np.where(weights > 0, values - pivot, 0.0)
    mean, sd = map(float, mean_and_sd(offsets, weights))
    low, high = pivot + quantiles(offsets, weights, _INTERVAL)
    return Summary(mean=pivot + mean, sd=sd, low=low, high=high)


class Quantities(NamedTuple):
    """At each of a sample's points, by name."""

    parameters: Values
    derived: Values
    rates: Values  # of the drifts that are learnt

    @classmethod
    def of(cls, model: Model, sample: Sample) -> "Quantities":
        space, points = model.space, sample.points
        if periodic := space.periodic:  # the mean goes into the prior's period
            means = points[periodic].dot(sample.weights)[:, None]
            points = points.copy()
            points[periodic] += wrap(means) - means
        values, zeros = space.values(points), np.zeros(sample.weights.size)
        return cls(
            {name: values[name] for name in space.priors},
            {name: formula(values) + zeros for name, formula in model.derived.items()},
            {name: space.axes[index].value(points[index]) for name, index in space.rates.items()},
        )


def summaries(model: Model, sample: Sample) -> list[dict[str, Summary]]:
    """Of each part of `Quantities`."""
    found = [
        {name: summarise(values, sample.weights) for name, values in part.items()}
        for part in Quantities.of(model, sample)
    ]
    return [{name: each for name, each in part.items() if each} for part in found]


def beside(quoted: dict[str, Summary], written: dict[str, Summary]) -> dict[str, Summary]:
    """With the figures as written added, wherever they differ."""

    def joined(mine: Summary, plain: Summary) -> Summary:
        if max(abs(mine.mean - plain.mean), abs(mine.sd - plain.sd)) <= _SAME * plain.sd:
            return plain
        return mine.model_copy(update={"as_written": Figures(**plain.model_dump())})

    return {name: joined(each, written.get(name, each)) for name, each in quoted.items()}


def drift_rates(model: Model, assessment: Assessment | None) -> dict[str, Summary]:
    """Of each unknown that more likely than not has a walk, with any declared drift included."""
    rates = {}
    for each in assessment.findings if assessment else ():
        if isinstance(each.departure, Walk) and each.probability > 0.5:
            figures = dict(zip(("mean", "sd", "low", "high"), each.figures, strict=True))
            rates[model.space.names[each.departure.coordinate]] = Summary.model_validate(figures)
    return rates


def curves(model: Model, sample: Sample, settings: dict[str, Array]) -> dict[str, Curve]:
    draws = _FEW_CURVE_DRAWS if model.plain_function else _CURVE_DRAWS
    size = max(_CURVE_BLOCK, model.rows_at_once) if model.plain_function else _CURVE_BLOCK
    values = model.space.values(sample.points[:, resample(sample.weights, draws, 0.5)])
    length = max((len(each) for each in settings.values()), default=1)
    bands = []
    for start in range(0, max(length, 1), size):
        block = {name: each[start : start + size, None] for name, each in settings.items()}
        shape = (min(size, length - start), draws)
        predicted = model.respond(values | block, shape)
        sigmas = np.array(model.sigmas(values | block, predicted)) if model.noise else 0.0
        means = model.likelihood.possible(np.array(predicted))
        noise = np.sqrt(np.mean(np.square(sigmas + 0 * means), axis=2))
        bands.append([means.mean(axis=2), *np.quantile(means, _INTERVAL, axis=2), noise])
    mean, low, high, noise = np.concatenate(bands, axis=2)
    one = float(np.mean(values[model.sigma_name])) if model.sigma_name else model.stream.stated("")
    one = one if model.likelihood.scaled else None
    return {
        name: Curve(mean[i], low[i], high[i], noise[i] if model.noise else one)
        for i, name in enumerate(model.channels)
    }


def misfits(fit: Fit, sample: Sample, settings: dict[str, Array]) -> dict[str, Array]:
    """For each channel, what the fit with its wrong shapes expects, less the sample's curve."""
    if not has(fit.departures, ALONG_A_SETTING):
        return {}
    model = fit.problem.model
    columns = [settings[name] for name in model.setting_names]
    expected = expected_readings(fit, on_every_channel(columns, len(model.channels)))
    by_channel = expected.reshape(-1, len(model.channels)).T
    quoted = curves(model, sample, settings)
    return {
        name: own - quoted[name].mean for name, own in zip(model.channels, by_channel, strict=True)
    }


def correlations(model: Model, sample: Sample) -> dict[str, dict[str, float]]:
    """Of each parameter with those after it."""
    parameters, weights = Quantities.of(model, sample).parameters, sample.weights
    if len(parameters) < 2:
        return {}
    values = np.array(list(parameters.values()))
    offsets = np.where(weights > 0, values - values[:, [weights.argmax()]], 0.0)
    means, sds = mean_and_sd(offsets, weights)
    scaled = np.nan_to_num((offsets - means[:, None]) / sds[:, None], posinf=0.0, neginf=0.0)
    matrix, names = ((scaled * weights) @ scaled.T).clip(-1, 1).round(6), list(parameters)
    return {
        name: dict(zip(names[i + 1 :], matrix[i, i + 1 :].tolist(), strict=True))
        for i, name in enumerate(names[:-1])
    }
