"""Where a drifting unknown was at each earlier time, given the later readings too.

This is the smoother of Rauch, Tung and Striebel. Given the unknowns at one measurement, those at
the one before are a linear function of them, plus noise. Such steps back compose exactly, so a long
stream can be thinned to a bounded number of times with no loss at those.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from nextshot.algorithms.belief.guide import Guide
from nextshot.algorithms.belief.supervisor import Supervisor
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.periodic import wrapped

_MOST_TIMES = 2048
_INTERVAL = 1.959964  # sds


class Path(NamedTuple):
    """Seconds are from the first measurement, and `low` to `high` is the central 95% band."""

    seconds: Array
    mean: Array
    sd: Array
    low: Array
    high: Array


class _StepBack(NamedTuple):
    """The unknowns at `seconds` are gain @ (those at the next time) + offset + noise."""

    seconds: float
    gain: Array
    offset: Array
    covariance: Array

    def then(self, later: "_StepBack") -> "_StepBack":
        spread = self.covariance + self.gain @ later.covariance @ self.gain.T
        offset = self.offset + self.gain @ later.offset
        return _StepBack(self.seconds, self.gain @ later.gain, offset, spread)


class Smoother:
    """For one of a stream's models. Show it the belief after each measurement."""

    def __init__(self, model: Model, index: int) -> None:
        self._model, self._index = model, index
        self._steps: list[_StepBack] = []
        self._count, self._stride = 0, 1
        self._last: Guide | None = None
        self._seconds, self._dispersion, self._breaks = 0.0, 1.0, (0, 0)

    def see(self, stream: Supervisor) -> None:
        if stream.blackout:
            return
        regime, model = stream.regime, self._model
        engine, now = regime.rivals.engines[self._index], regime.guide
        if not (now and now.model == self._index):
            belief = engine.gaussian or Gaussian.fit(*engine.sample(coarse=True))
            now = Guide(self._index, belief, np.zeros(len(belief.mean)), True)
        breaks = stream.restarts, len(regime.ledger.leaps)
        if last := self._last:
            mean = wrapped(now.belief.mean[:, None], last.belief.mean, model.space.periodic)[:, 0]
            now = now._replace(belief=now.belief._replace(mean=mean))
            self._add(self._step_back(last, stream.age - self._seconds, breaks > self._breaks))
        self._last, self._seconds, self._breaks = now, stream.age, breaks
        self._dispersion = regime.dispersion

    def paths(self) -> dict[str, Path]:
        """Of each unknown that has a drift."""
        if self._last is None:
            return {}
        mean, root = self._last.belief
        covariance = root @ root.T
        found = [(self._seconds, mean, covariance.diagonal())]
        for step in reversed(self._steps):
            mean = step.gain @ mean + step.offset
            covariance = step.gain @ covariance @ step.gain.T + step.covariance
            found.append((step.seconds, mean, covariance.diagonal()))
        seconds, means, variances = map(np.array, zip(*found[::-1], strict=True))
        space, paths = self._model.space, {}
        for index in self._model.drift.drifting:
            middle = space.axes[index].value(means[:, index])
            sd = space.axes[index].scale * np.sqrt(np.abs(variances[:, index]) * self._dispersion)
            band = middle - _INTERVAL * sd, middle + _INTERVAL * sd
            paths[space.names[index]] = Path(seconds, middle, sd, *band)
        return paths

    def _step_back(self, last: Guide, elapsed: float, broken: bool) -> _StepBack:
        """Across a restart or a jump, later readings say nothing of earlier values."""
        (mean, root), keeps = last.belief, np.ones(len(last.belief.mean))
        for index, process in self._model.drift.processes.items():
            keeps[index] = process.keep_and_sd(elapsed, 1.0)[0]
        ahead, covariance = last.after(self._model, elapsed), root @ root.T
        shared = covariance * keeps * (not broken)
        gain = linalg.cho_solve((ahead.factor, True), shared.T, check_finite=False).T
        return _StepBack(
            self._seconds, gain, mean - gain @ ahead.mean, covariance - gain @ shared.T
        )

    def _add(self, step: _StepBack) -> None:
        if self._count % self._stride:
            step = self._steps.pop().then(step)
        self._steps.append(step)
        self._count += 1
        if self._count == _MOST_TIMES * self._stride:
            pairs = zip(self._steps[::2], self._steps[1::2], strict=True)
            self._steps, self._stride = [a.then(b) for a, b in pairs], 2 * self._stride
