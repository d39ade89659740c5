"""A fringe that is too fast to draw: its envelope, and the readings folded onto one period.

Hundreds of periods across a chart fill it with ink, and sampling them gives beats that are not
there. Nothing here knows the formula. It looks at the fitted curve f alone, in three steps:

1. If f turns too often on the drawing grid, it is too fast. The grid is uneven, so that no period
   can alias into a slow wave.
2. Over four points that are h apart, a sinusoid's third difference is -4 sin²(ωh/2) times its first
   (Prony's method). Least squares over some tens of places gives ω.
3. Near any x, f = centre + amplitude·cos(phase). Its values at x, and a quarter and half a period
   on, give all three. So the phase stays right over thousands of periods, however rough ω is.
   Its value three quarters on shows whether f is a sinusoid at all.

The dashboard gets f from another process and a figure gets it by a call, so `examine` is a
generator: it yields values of the setting, and is sent f at them. It does not need matplotlib.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nextshot.algorithms.numerics.arrays import Array

_MOST_PERIODS = 80  # across a chart, which leaves each some ten pixels
_FEWEST_SAMPLES = 5  # in a period, for a line through them to be true
_SMALLEST_GRID = 100  # on which a fast curve can be told from a coarse grid
_STRETCHES = 10  # of the axis; the fastest one counts, as a fringe may decay early
_VISIBLE = 0.005  # of the curve's height; a smaller bend between three points does not count
_PROBES = 32
_PROBE_STEP = 1e-5  # of the axis, which allows for up to 50,000 periods
_DISTORTION = 0.1  # of the amplitude: the most that a sinusoid may leave unexplained
_ENVELOPE_STRIDE = 4  # points of the grid for each one of the envelope
_FEWEST_IN_WINDOW = 9  # of a running maximum, so that one of them is near a crest
_PHASE_BINS = 20


class Wave(NamedTuple):
    """The curve near some points, as a sinusoid. Each is (channels, points)."""

    centre: Array
    amplitude: Array
    phase: Array  # in periods, from 0 to 1, with a crest at 0
    distortion: Array  # its second harmonic, which also grows if the period is wrong


class Folded(NamedTuple):
    """Readings pooled by phase, scaled so that the fit is cos(2π·phase)."""

    phase: Array
    value: Array
    sd: Array

    @property
    def reach(self) -> float:
        """How far a chart must go to show all but the bins that say next to nothing."""
        return float(np.max(np.abs(self.value) + self.sd, where=self.sd < 1, initial=1.3))


class FastFringe(NamedTuple):
    """The envelope along `x`, as (channels, points). A curve that is no sinusoid has no period."""

    x: Array
    lower: Array
    upper: Array
    period: float | None = None
    at_readings: Wave | None = None

    def folded(self, channel: int, values: Array, sds: Array) -> Folded | None:
        """By weighted least squares in each bin, so a reading counts less where f has decayed."""
        if self.at_readings is None:
            return None
        centre, amplitude, phase, _ = (each[channel] for each in self.at_readings)
        with np.errstate(all="ignore"):
            weights = np.square(amplitude / sds)
            scaled = (values - centre) / amplitude
        usable = np.isfinite(weights * scaled) & (weights > 0)
        bins = (phase[usable] * _PHASE_BINS).astype(int)
        totals = np.bincount(bins, weights[usable])
        filled = totals > 0

        def mean_of(column: Array) -> Array:
            return np.bincount(bins, (weights * column)[usable])[filled] / totals[filled]

        return Folded(mean_of(phase), mean_of(scaled), np.asarray(totals[filled] ** -0.5, float))


Examination = Generator[Array, Array, FastFringe | None]


def uneven_grid(low: float, high: float, size: int, is_log: bool) -> Array:
    """From `low` to `high`, with each inner point moved at random within its own step."""
    steps = np.arange(size, dtype=np.float64)
    if size >= _SMALLEST_GRID:
        steps[1:-1] += np.random.default_rng(0).uniform(-0.45, 0.45, size - 2)
    shares = steps / (size - 1)
    grid = low * (high / low) ** shares if is_log else low + (high - low) * shares
    return np.clip(grid, low, high)


def examine(grid: Array, curve: Array, readings: Array) -> Examination:
    """Given f on an uneven grid, and each reading's setting. Returns None if f can be drawn."""
    height = np.ptp(np.nan_to_num(curve), axis=1, keepdims=True)
    if len(grid) < _SMALLEST_GRID or not _is_faster(curve, height, _MOST_PERIODS):
        return None
    middle = (grid[0] + grid[-1]) / 2
    x = np.append(grid[:-1:_ENVELOPE_STRIDE], grid[-1])
    period = yield from _period(grid, curve)
    wave = (yield from _wave(x, period, middle)) if period else None
    if not (period and wave and _is_sinusoid(wave)):
        # A comb of lines loses its shape in an envelope, so it is drawn for as long as it can be.
        if not _is_faster(curve, height, 2 * _MOST_PERIODS):
            return None
        return FastFringe(grid, *_outline(curve, curve))

    lower = wave.centre - wave.amplitude
    upper = wave.centre + wave.amplitude
    if _is_faster(upper, height, _MOST_PERIODS):  # True beats can be too fast as well.
        lower, upper = _outline(lower, upper)
    at_readings = yield from _wave(readings, period, middle)
    return FastFringe(x, lower, upper, period, at_readings)


def answered(examination: Examination, curve_at: Callable[[Array], Array]) -> FastFringe | None:
    """Runs it to its end, where f is a plain function."""
    try:
        wanted = next(examination)
        while True:
            wanted = examination.send(curve_at(wanted))
    except StopIteration as end:
        fringe: FastFringe | None = end.value
        return fringe


def is_too_fast(curve: Array) -> bool:
    """Whether a line through f on its grid would fill the chart, or show false beats."""
    return _is_faster(curve, np.ptp(np.nan_to_num(curve), axis=1, keepdims=True), _MOST_PERIODS)


def _is_faster(curve: Array, height: Array, periods: float) -> bool:
    """Whether some stretch turns as often as so many periods would, or too often for its grid."""
    curve = np.nan_to_num(curve)
    steps = np.diff(curve)
    before = steps[:, :-1]
    after = steps[:, 1:]
    is_visible = np.abs(before - after) > _VISIBLE * height
    turns = (before * after < 0) & is_visible
    most = max(each.sum(axis=1).max() for each in np.array_split(turns, _STRETCHES, axis=1))
    return bool(most * _STRETCHES / 2 > min(periods, curve.shape[1] / _FEWEST_SAMPLES))


def _period(grid: Array, curve: Array) -> Generator[Array, Array, float | None]:
    """It is probed where the curve moves most."""
    step = _PROBE_STEP * (grid[-1] - grid[0])
    movement = np.abs(np.nan_to_num(np.diff(curve[:, :-1]))).sum(axis=0)
    places = grid[np.argsort(movement)[-_PROBES:]]
    values = yield (places[:, None] + step * np.arange(4)).ravel()
    values = values.reshape(-1, 4)
    first = values[:, 2] - values[:, 1]
    third = np.diff(values, 3)[:, 0]
    with np.errstate(all="ignore"):
        ratio = -(third @ first) / (first @ first)
    if not 0 < ratio < 4:
        return None
    period = math.pi * step / math.asin(math.sqrt(ratio) / 2)
    return float(period) if period < (grid[-1] - grid[0]) / 2 else None


def _wave(x: Array, period: float, middle: float) -> Generator[Array, Array, Wave]:
    """It steps towards the middle of the axis, as f may not be defined beyond the ends."""
    direction = np.where(x < middle, 1.0, -1.0)
    quarter = direction * period / 4
    values = yield np.concatenate([x + steps * quarter for steps in range(4)])
    here, quarter_on, half_on, three_quarters_on = np.split(values, 4, axis=1)
    centre = (here + half_on) / 2
    cosine = here - centre
    sine = direction * (centre - quarter_on)
    phase = np.arctan2(sine, cosine) / math.tau % 1
    distortion = (here + half_on - quarter_on - three_quarters_on) / 4
    return Wave(centre, np.hypot(cosine, sine), phase, distortion)


def _is_sinusoid(wave: Wave) -> bool:
    return bool(np.linalg.norm(wave.distortion) < _DISTORTION * np.linalg.norm(wave.amplitude))


def _outline(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The running minimum and maximum, over about as long as a period that could be drawn."""
    window = max(lower.shape[1] // _MOST_PERIODS, _FEWEST_IN_WINDOW)
    return ndimage.minimum_filter1d(lower, window), ndimage.maximum_filter1d(upper, window)
