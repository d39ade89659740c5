"""Population Monte Carlo: importance sampling, repeated, each proposal built from the last draws.

One iteration (Bugallo, Hong and Djurić, "Marginalized population Monte Carlo", section 3.1)
resamples the population, moves each survivor by a Gaussian kernel, and weights the new points by
target / proposal. The kernel's scale is one of five, and the scales whose draws earned more weight
are used more next time: the scheme of Cappé, Guillin, Marin and Robert that section 5 follows. The
weights are valid whatever the proposal was, so there is no burn-in, and their mean is an unbiased
estimate of the target's integral. The marginalized form (section 3.2) is the same thing, over a
target whose linear parameters `marginal.marginalize` has integrated out.

Four things are added, so that nothing needs tuning and the answers can be trusted:

- A draw is weighted against the whole mixture, not only the kernel that made it. A narrow kernel
  alone gives weights of infinite variance; the mixture has the tails of its widest.
- Scales multiply the covariance of the survivor's cluster: its mode, or its piece of a ridge.
- A kernel's centre is drawn in towards its cluster's mean, by as much as keeps the cluster's
  covariance. Otherwise the proposal is too wide by a factor that grows with the dimension.
- When a few draws hold all the weight, the next proposal is aimed at a power of the target below 1.
  The population then closes in step by step, and does not fall onto the first mode seen.

No importance sampler can know of a mode that none of its draws came near.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nextshot.algorithms.numerics.arrays import Array, effective_share, normalise, resample
from nextshot.algorithms.numerics.clusters import (
    Cluster,
    find_clusters,
    one_cluster,
    smallest_cluster,
)

LogTarget = Callable[[Array], Array]

SCALES = np.array([0.05, 0.3, 1.0, 1.7, 4.0])  # in standard deviations of a cluster
_FIRST_SHARES = (0.1, 0.2, 0.4, 0.2, 0.1)
_LEAST_SHARES = np.array([0.02, 0.03, 0.05, 0.1, 0.04])  # the wide ones bound the weights
_SURVIVORS = 1024  # resampled to find the clusters
_CENTRES = 96  # of those, how many carry the narrow kernels
_KEPT = 0.25  # the least effective share of the draws that a proposal is built from
_EVEN_SHARE = 0.15  # of the draws go to the clusters equally, to keep the faint modes measured
_USABLE = 0.1  # the least effective share of the draws that makes an answer
_SETTLED = 0.5  # the effective share of the draws at which adapting further gains little


@dataclass(frozen=True)
class Population:
    """Weighted points. After `step`, the mean of the weights estimates the target's integral."""

    points: Array  # (M, d)
    log_weights: Array  # (M,), not normalised
    scale_shares: tuple[float, ...] = _FIRST_SHARES  # for the next proposal
    log_proposal: Array | None = None  # (M,), if the points came from `step`

    @property
    def weights(self) -> Array:
        """Normalised; equal, if every one is 0."""
        return normalise(self.log_weights)[0]

    @property
    def log_evidence(self) -> float:
        top = self.log_weights.max()
        return float(top + np.log(np.exp(self.log_weights - top).mean()) if top > -np.inf else top)

    @property
    def effective_size(self) -> float:
        alive = self.log_weights.max() > -np.inf
        return effective_share(self.weights) * self.log_weights.size if alive else 0.0


@dataclass(frozen=True)
class Diagnostics:
    """How one iteration went."""

    log_evidence: float
    effective_size: float
    clusters: int  # in its proposal
    power: float  # of the target, that its proposal aimed at; below 1 while closing in
    scale_shares: tuple[float, ...]


def sample(
    log_target: LogTarget,
    start: Population | Array,
    rng: np.random.Generator,
    *,
    size: int | None = None,
    iterations: int = 60,
) -> tuple[Population, list[Diagnostics]]:
    """Iterate from `start`, such as draws from the prior, until the proposal stops improving.

    If `iterations` run out first, the last effective size shows how far to trust the result.
    """
    population = start if isinstance(start, Population) else Population(start, np.zeros(len(start)))
    history: list[Diagnostics] = []
    for _ in range(iterations):
        # Decided before drawing: stopping because the last draws look good would bias them.
        last = _settled([each.effective_size / len(population.points) for each in history])
        population, diagnostics = step(log_target, population, rng, size=size)
        history.append(diagnostics)
        if last and diagnostics.effective_size >= _USABLE * len(population.points):
            break
    return population, history


def step(
    log_target: LogTarget,
    population: Population,
    rng: np.random.Generator,
    *,
    size: int | None = None,
) -> tuple[Population, Diagnostics]:
    """One iteration, of `size` new draws. `log_target` maps (M, d) to (M,); NaN counts as -inf."""
    size = size or len(population.points)
    weights, power = _flatten(population)
    proposal = _Proposal(population.points, weights, np.array(population.scale_shares), rng)
    points = proposal.draw(size, rng)
    log_proposal, credit = proposal.log_density(points)
    log_weights = log_target(points) - log_proposal
    log_weights[np.isnan(log_weights)] = -np.inf

    drawn = Population(points, log_weights, log_proposal=log_proposal)
    earned = credit @ _flatten(drawn)[0]
    shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * earned
    drawn = replace(drawn, scale_shares=tuple(shares.tolist()))
    return drawn, Diagnostics(
        drawn.log_evidence,
        drawn.effective_size,
        len(proposal.clusters),
        power,
        population.scale_shares,
    )


def _settled(effective_shares: list[float]) -> bool:
    if effective_shares and effective_shares[-1] >= _SETTLED:
        return True
    recent = effective_shares[-3:]
    return len(recent) == 3 and min(recent) >= _USABLE and recent[2] < 1.1 * recent[0]


class _Proposal:
    """A mixture over clusters, centres and scales. A cluster's centres are in its own units."""

    def __init__(
        self, points: Array, weights: Array, shares: Array, rng: np.random.Generator
    ) -> None:
        counts = np.bincount(resample(weights, _SURVIVORS, 1 - rng.random())).astype(float)
        survivors, counts = points[np.flatnonzero(counts)], counts[counts > 0]
        if len(survivors) >= smallest_cluster(points.shape[1]):
            self.clusters = find_clusters(survivors, counts)
        else:  # too few to have a shape: look around them, half as widely as before
            root = one_cluster(points, np.ones(len(points)), np.arange(len(points))).root
            self.clusters = [Cluster(np.arange(len(survivors)), weights @ points, root / 2)]
        mass = np.array([counts[cluster.members].sum() for cluster in self.clusters]) / _SURVIVORS
        self.mass = (1 - _EVEN_SHARE) * mass + _EVEN_SHARE / len(mass)
        self.shares = shares
        self.pull = np.sqrt(np.maximum(1 - SCALES**2, 0))
        self.whiteners = [np.linalg.inv(cluster.root).T for cluster in self.clusters]
        self.centres = []
        for cluster, whitener, share in zip(self.clusters, self.whiteners, self.mass, strict=True):
            chosen = resample(
                counts[cluster.members], int(np.ceil(share * _CENTRES)), 1 - rng.random()
            )
            self.centres.append((survivors[cluster.members[chosen]] - cluster.mean) @ whitener)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        # Each kernel gets its due number of draws, to within one.
        kernels = resample(np.outer(self.mass, self.shares).ravel(), size, 1 - rng.random())
        owners, scales = np.divmod(kernels, len(SCALES))
        points = rng.standard_normal((size, len(self.clusters[0].mean))) * SCALES[scales, None]
        for index, (cluster, centres) in enumerate(zip(self.clusters, self.centres, strict=True)):
            own = np.flatnonzero(owners == index)
            turns = (rng.integers(len(centres)) + own) % len(centres)
            white = points[own] + self.pull[scales[own], None] * centres[turns]
            points[own] = cluster.mean + white @ cluster.root.T
        return rng.permutation(points)

    def log_density(self, points: Array) -> tuple[Array, Array]:
        """At each of the proposal's own draws; and each scale's part in that, (scales, M)."""
        d = points.shape[1]
        log_volumes = np.array([np.log(each.root.diagonal()).sum() for each in self.clusters])
        log_heights = np.log(self.mass) - log_volumes
        heights = np.exp(log_heights - log_heights.max())
        density = np.zeros((len(SCALES), len(points)))
        for cluster, whitener, centres, height in zip(
            self.clusters, self.whiteners, self.centres, heights, strict=True
        ):
            white = (points - cluster.mean) @ whitener
            squares = np.einsum("md,md->m", white, white)
            for row, scale, pull in zip(density, SCALES, self.pull, strict=True):
                moved = pull * centres if pull else np.zeros((1, d))
                exponent = (moved / scale**2) @ white.T
                exponent -= 0.5 / scale**2 * squares
                exponent -= 0.5 / scale**2 * np.square(moved).sum(axis=1)[:, None]
                np.maximum(exponent, -500, out=exponent)  # exp is slow where it underflows
                row += height * np.exp(exponent, out=exponent).mean(axis=0)
        density *= (self.shares / SCALES**d)[:, None]
        total = density.sum(axis=0)
        return np.log(total) + log_heights.max() - 0.5 * d * np.log(2 * np.pi), density / total


def _flatten(population: Population) -> tuple[Array, float]:
    """Weights for the highest power of the target, up to 1, that leaves enough draws effective."""
    log_weights, (size, d) = population.log_weights, population.points.shape
    enough = max(_KEPT * size, 2 * smallest_cluster(d))
    enough = min(enough, np.count_nonzero(log_weights > -np.inf) / 2)

    def fits(trial: Array) -> bool:
        return bool(effective_share(normalise(trial)[0]) * size >= enough)

    if fits(log_weights):
        return population.weights, 1.0
    # Flattening the target alone, and not the proposal, restores a mode that was neglected.
    if population.log_proposal is not None:
        log_target = log_weights + population.log_proposal
        span = np.ptp(np.sort(log_target)[-int(enough) :])  # the power is of the order of 1/span
        for power in np.minimum(np.geomspace(30, 0.1, 25) / max(span, 1e-9), 1):
            if fits(trial := power * log_target - population.log_proposal):
                return normalise(trial)[0], float(power)
    # Otherwise flatten the weights themselves, which always works: bisect the log of the power.
    low, high = -700.0, 0.0
    for _ in range(15):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(np.exp(middle) * log_weights) else (low, middle)
    return normalise(np.exp(low) * log_weights)[0], float(np.exp(low))
