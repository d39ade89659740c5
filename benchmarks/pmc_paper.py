"""Redraws the three figures of Bugallo, Hong and Djurić, "Marginalized population Monte Carlo".

    python benchmarks/pmc_paper.py

The problem is that of sections 4 and 5: two sinusoids in 30 samples. A row of parameters is
f1, f2, a1, a2, b1, b2. The plots go to docs/images/ and the figures to standard output.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from nextshot.algorithms.marginal import marginalize
from nextshot.algorithms.pmc import Population, sample, step

TIMES = np.arange(1, 31)
PARTICLES = 1000
ITERATIONS = 20
AMPLITUDE_VARIANCE = 5.0
PHASES = np.array([np.pi / 6, -np.pi / 5])
TRUTH = np.array([0.24, 0.24 + 1 / (2 * len(TIMES)), *2 * np.cos(PHASES), *2 * np.sin(PHASES)])
VARIANCE = 0.2  # 10 dB below each tone's power of 2
COLOURS = {"PMC": "tab:orange", "MPMC": "tab:blue"}


def columns(frequencies):
    phases = 2 * np.pi * frequencies.T[:, :, None] * TIMES
    return np.concatenate([np.cos(phases), np.sin(phases)])


def signal(rows):
    return np.einsum("mk,kmn->mn", rows[:, 2:], columns(rows[:, :2]))


def draw_prior(size, rng):
    amplitudes = rng.normal(0, np.sqrt(AMPLITUDE_VARIANCE), (size, 4))
    return np.hstack([np.sort(rng.uniform(0, 0.5, (size, 2))), amplitudes])


def magnitudes(amplitudes):
    return np.hypot(amplitudes[..., :2], amplitudes[..., 2:])


class Problem:
    """One noisy data set, with its two targets."""

    def __init__(self, truth, variance, rng):
        self.truth, self.variance = truth, variance
        self.y = signal(truth[None])[0] + rng.normal(0, np.sqrt(variance), len(TIMES))

    def fit(self, frequencies):
        prior = np.zeros(4), np.full(4, AMPLITUDE_VARIANCE)
        return marginalize(self.y, 0, columns(frequencies), *prior, variance=self.variance)

    def log_target(self, rows):
        """Up to a constant; marginalized if the rows hold only frequencies."""
        if rows.shape[1] == 2:
            log_density = self.fit(rows).log_likelihood
        else:
            log_density = -0.5 * np.square(self.y - signal(rows)).sum(axis=1) / self.variance
            log_density -= 0.5 * np.square(rows[:, 2:]).sum(axis=1) / AMPLITUDE_VARIANCE
        ordered = (rows[:, 0] > 0) & (rows[:, 0] < rows[:, 1]) & (rows[:, 1] < 0.5)
        return np.where(ordered, log_density, -np.inf)

    def start(self, method, rng):
        return draw_prior(PARTICLES, rng)[:, : 2 if method == "MPMC" else 6]

    def squared_errors(self, population, rng):
        """Of the posterior means of the frequencies, and of the amplitudes' magnitudes."""
        rows, weights = population.points, population.weights
        amplitudes = rows[:, 2:] if rows.shape[1] == 6 else self.fit(rows).draw(rng)[0]
        return (
            np.square(weights @ rows[:, :2] - self.truth[:2]).mean(),
            np.square(weights @ magnitudes(amplitudes) - magnitudes(self.truth[2:])).mean(),
        )

    def quadrature(self):
        """The posterior on a grid over 0.15..0.35, which holds that of the paper's example."""
        axis = np.linspace(0.15, 0.35, 251)
        points = axis[np.column_stack(np.triu_indices(len(axis), 1))]
        return Population(points, self.log_target(points))


def by_iteration(runs, rng):
    errors = {method: np.zeros((ITERATIONS, 2)) for method in COLOURS}
    exact = np.zeros(2)
    for _ in range(runs):
        problem = Problem(TRUTH, VARIANCE, rng)
        exact += np.divide(problem.squared_errors(problem.quadrature(), rng), runs)
        for method, rows in errors.items():
            population = Population(problem.start(method, rng), np.zeros(PARTICLES))
            for row in rows:
                population, _ = step(problem.log_target, population, rng)
                row += np.divide(problem.squared_errors(population, rng), runs)

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    titles = ("Frequencies", "Magnitudes of the amplitudes")
    for index, (axes, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
        print(f"{title}: MSE of the exact posterior mean {exact[index]:.2e}")
        for method, rows in errors.items():
            mse = rows[:, index]
            axes.semilogy(range(1, ITERATIONS + 1), mse, ".-", color=COLOURS[method], label=method)
            print(f"  {method:4}", *(f"at {j}: {mse[j - 1]:.2e} " for j in (1, 3, 5, 10, 20)))
        axes.axhline(exact[index], color="black", linestyle=":", label="exact posterior mean")
        axes.set(title=title, xlabel="iteration", ylabel="MSE", xticks=[1, 5, 10, 15, 20])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def draw_experiment(decibels, rng):
    """Parameters from the prior, with the second tone made as strong as the first; the noise."""
    truth = draw_prior(1, rng)[0]
    first, second = magnitudes(truth[2:])
    truth[[3, 5]] *= first / second
    return truth, first**2 / 2 / 10 ** (decibels / 10)


def cramer_rao_bound(decibels, rng):
    """Van Trees' bound. The frequencies' flat prior is taken to add no information."""
    information, draws = np.diag([0, 0, *[1 / AMPLITUDE_VARIANCE] * 4]), 5000
    for _ in range(draws):
        truth, variance = draw_experiment(decibels, rng)
        basis = columns(truth[None, :2])[:, 0]
        slopes = 2 * np.pi * TIMES * (truth[4:, None] * basis[:2] - truth[2:4, None] * basis[2:])
        jacobian = np.vstack([slopes, basis])
        information += jacobian @ jacobian.T / variance / draws
    return np.linalg.inv(information).diagonal()[:2].mean()


def by_snr(runs, rng):
    levels = [0, 5, 10, 15, 20]
    errors = {method: np.zeros((len(levels), runs)) for method in COLOURS}
    for level, run in np.ndindex(len(levels), runs):
        problem = Problem(*draw_experiment(levels[level], rng), rng)
        for method, table in errors.items():
            start = problem.start(method, rng)
            population, _ = sample(problem.log_target, start, rng, iterations=ITERATIONS)
            table[level, run] = problem.squared_errors(population, rng)[0]
    bounds = [cramer_rao_bound(decibels, rng) for decibels in levels]

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    print("Squared error of the frequencies at", *levels, "dB")
    for method, table in errors.items():
        for name, style, average in (("mean", ".-", np.mean), ("median", ".--", np.median)):
            values = average(table, axis=1)
            axes.semilogy(levels, values, style, color=COLOURS[method], label=f"{method}, {name}")
            print(f"  {method:4} {name:6}", *(f"{value:.2e}" for value in values))
    print(f"  {'bound':11}", *(f"{value:.2e}" for value in bounds))
    axes.semilogy(levels, bounds, ":", color="black", label="posterior\nCramér–Rao bound")
    axes.set(xlabel="SNR of each tone (dB)", ylabel="squared error of frequency", xticks=levels)
    figure.legend(loc="outside right upper")
    return figure


def over_periodogram(_runs, rng):
    problem = Problem(TRUTH, VARIANCE, rng)
    population, _ = sample(problem.log_target, problem.start("MPMC", rng), rng)
    axis = np.linspace(0.15, 0.35, 400)
    power = np.abs(np.exp(-2j * np.pi * np.outer(axis, TIMES)) @ problem.y) ** 2

    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(axis, power / power.max(), color="black", label="periodogram")
    for k, colour in enumerate(("tab:blue", "tab:green")):
        mass, edges = np.histogram(population.points[:, k], axis[::3], weights=population.weights)
        label = f"posterior of $f_{k + 1}$"
        axes.stairs(mass / mass.max(), edges, fill=True, alpha=0.6, color=colour, label=label)
    axes.vlines(TRUTH[:2], 0, 1.05, color="tab:red", linestyle="--", label="true frequencies")
    axes.set(xlabel="frequency", ylabel="relative to the peak", xlim=(0.17, 0.33))
    figure.legend(loc="outside right upper")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200, help="data sets for each point")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs/images")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    plots = {"iterations": by_iteration, "snr": by_snr, "periodogram": over_periodogram}
    with threadpool_limits(1):
        for seed, (name, plot) in enumerate(plots.items()):
            figure = plot(options.runs, np.random.default_rng(seed))
            figure.savefig(options.output / f"pmc-{name}.png", dpi=90)


if __name__ == "__main__":
    main()
