"""nextshot beside dynesty and lmfit on recorded data: the same priors, time and success together.

usage: python benchmarks/fit_peers.py [PROBLEM ...] [--trials 20] [--methods METHOD ...]
                                      [--dynesty-trials 3] [--cap 60]

Needs `pip install dynesty lmfit`. Each trial has a new truth and new noise, which every method
shares. A method finds the posterior if every mean is within one sd of the reference's, and every sd
within a factor of 1.5. A dynesty run that reaches the cap has not found it.

    rows      nextshot, a `tell` for each row and then one `estimate`
    trace     nextshot, one `tell` for all the rows
    lmfit     Levenberg–Marquardt from one draw of the prior
    lmfit-20  the best of 20 such fits
    dynesty   static nested sampling, with its default settings
"""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dynesty
import lmfit
import numpy as np
from fit_problems import PROBLEMS, Array, Moments, Problem, finds, moments, reference
from threadpoolctl import threadpool_limits

from nextshot.algorithms import Estimator

Method = Callable[[Problem, Array, np.random.Generator], Moments]
METHODS = ["rows", "trace", "lmfit", "lmfit-20", "dynesty"]


def by_nextshot(problem: Problem, y: Array, rng: np.random.Generator, *, trace: bool) -> Moments:
    priors = {name: {kind: ends} for name, (kind, *ends) in problem.priors.items()}
    model = {"formula": problem.formula, "constraints": problem.constraints, "parameters": priors}
    estimator = Estimator.from_dict(
        {
            "noise": "gaussian",
            "sigma": problem.sigma or problem.names[-1],
            "seed": int(rng.integers(2**31)),
            "settings": {"x": {"min": float(problem.x[0]), "max": float(problem.x[-1])}},
            "models": {"m": model},
        }
    )
    channels = y.reshape(-1, problem.x.size)
    for x, values in [(problem.x, channels)] if trace else zip(problem.x, channels.T, strict=True):
        if isinstance(problem.formula, str):
            estimator.tell({"x": x}, values[0])
        else:
            estimator.tell({"x": x}, dict(zip(problem.formula, values, strict=True)))
    found = estimator.estimate().models["m"].parameters
    means, sds = np.array([(found[name].mean, found[name].sd) for name in problem.names]).T
    return means, sds


def by_lmfit(problem: Problem, y: Array, rng: np.random.Generator, *, starts: int) -> Moments:
    fits = (_least_squares(problem, y, problem.draw_prior(rng)) for _ in range(starts))
    best = min(fits, key=lambda fit: fit.chisqr)
    means, sds = np.array([(p.value, p.stderr or np.nan) for p in best.params.values()]).T
    if problem.sigma is None:
        means[-1] = np.sqrt(best.redchi)
        sds[-1] = means[-1] / np.sqrt(2 * best.nfree)
    if problem.phase:
        index = problem.names.index(problem.phase)
        means[index] = np.angle(np.exp(1j * means[index]))
    if problem.terms:  # lmfit is not held to their order, and a user would just renumber them
        places = problem.term_indices
        ascending = places[np.argsort(means[places[:, 0]])]
        means[places], sds[places] = means[ascending], sds[ascending]
    return means, sds


def _least_squares(problem: Problem, y: Array, start: Array) -> Any:
    parameters = lmfit.Parameters()
    for (name, (_, low, high)), value in zip(problem.priors.items(), start, strict=True):
        bounds = {} if name == problem.phase else {"min": low, "max": high}  # ends would trap it
        parameters.add(name, value, **bounds)
    learnt = problem.sigma is None
    if learnt:
        parameters[problem.names[-1]].vary = False

    def residuals(now: lmfit.Parameters) -> Array:
        values = np.array([each.value for each in now.values()])
        return (problem.curve(problem.x, values) - y) / (problem.sigma or 1.0)

    return lmfit.minimize(residuals, parameters, scale_covar=learnt)


def by_dynesty(problem: Problem, y: Array, rng: np.random.Generator, *, cap: float) -> Moments:
    deadline, calls = time.process_time() + cap, 0

    def log_likelihood(values: Array) -> float:
        nonlocal calls
        calls += 1
        if calls % 256 == 0 and time.process_time() > deadline:  # the clock is not free
            raise TimeoutError
        return problem.log_likelihood(values, y)

    # dynesty prints whatever a likelihood raises.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        unknowns = len(problem.names)
        sampler = dynesty.NestedSampler(log_likelihood, problem.from_cube, unknowns, rstate=rng)
        sampler.run_nested(print_progress=False)
    return moments(sampler.results.samples, sampler.results.importance_weights())


def measure(
    problem: Problem, methods: dict[str, Method], counts: dict[str, int]
) -> dict[str, list[tuple[float, bool]]]:
    """Each method's seconds (infinite over the cap) and success. They take turns, to share load."""
    runs: dict[str, list[tuple[float, bool]]] = {name: [] for name in counts}
    for trial in range(max(counts.values(), default=0)):
        rng = np.random.default_rng([1, trial])
        truth, y = problem.generate(rng)
        right = reference(problem, truth, y, rng)
        for name in (name for name, count in counts.items() if trial < count):
            started = time.process_time()
            try:
                answer = methods[name](problem, y, np.random.default_rng([2, trial]))
            except TimeoutError:
                runs[name].append((np.inf, False))
            else:
                runs[name].append((time.process_time() - started, finds(answer, right)))
    return runs


def report(runs: dict[str, list[tuple[float, bool]]], cap: float) -> None:
    medians = {name: np.median([seconds for seconds, _ in each]) for name, each in runs.items()}
    for name, each in runs.items():
        seconds, found = np.array(each).T
        line = f"{medians[name]:10.3f} s" if np.isfinite(medians[name]) else "over the cap"
        line += f", found {found.mean():4.0%} of {found.size}"
        if capped := np.isinf(seconds).sum():
            line += f", {capped} stopped at {cap:g} s"
        if name != "dynesty" and "dynesty" in runs:
            least = np.median([min(seconds, cap) for seconds, _ in runs["dynesty"]])
            bound = "" if np.isfinite(medians["dynesty"]) else "over "
            line += f", {bound}{least / medians[name]:,.1f} times as fast as dynesty"
        print(f"  {name:9}{line}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)}; all by default")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--dynesty-trials", type=int, default=3)
    parser.add_argument("--cap", type=float, default=60.0, help="processor seconds, for dynesty")
    options = parser.parse_args()
    if unknown := [name for name in options.problems if name not in PROBLEMS]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from {', '.join(PROBLEMS)}")
    methods: dict[str, Method] = {
        "rows": partial(by_nextshot, trace=False),
        "trace": partial(by_nextshot, trace=True),
        "lmfit": partial(by_lmfit, starts=1),
        "lmfit-20": partial(by_lmfit, starts=20),
        "dynesty": partial(by_dynesty, cap=options.cap),
    }
    wanted = dict.fromkeys(METHODS, options.trials) | {"dynesty": options.dynesty_trials}
    counts = {name: wanted[name] for name in options.methods if wanted[name] > 0}
    warnings.filterwarnings("ignore", module="lmfit|uncertainties")  # from fits that went astray
    with threadpool_limits(1):
        for name in options.problems or PROBLEMS:
            problem = PROBLEMS[name]
            print(f"{name}: {problem.x.size} rows, {len(problem.names)} unknowns", flush=True)
            report(measure(problem, methods, counts), options.cap)


if __name__ == "__main__":
    main()
