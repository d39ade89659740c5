"""Simulation-based calibration: is the posterior right, over a family of random lab problems?

usage: python benchmarks/calibration.py [--runs 1000] [--seed 0] [--jobs 1]
       python benchmarks/calibration.py --only SEED ...

Each truth is drawn from its problem's own prior, so its rank among exact posterior draws is
uniform. The histogram, the p-values and `covers` take one unknown at random from each run, so that
they rest on independent cases. A run is lost if the truth is more isolated than any of 5,000 draws
and over 3 sds from the nearest, or fits over 3 nats better than all of them. An exact posterior is
lost less than once in 2,500 runs; tests/support/random_problems.py has the family, and the reason.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_problems import Result, generate, run, uniformity

BINS, SLOWEST = 20, 5


def attempt(seed: int) -> Result | str:
    """The result, or what went wrong: one crash should not cost a long run its report."""
    try:
        return run(seed)
    except Exception as error:
        return f"seed {seed}: {generate(seed)}: {error!r}"


def one_thread() -> None:
    threadpool_limits(1)


def attempts(seeds: range, jobs: int) -> Iterator[Result | str]:
    if jobs == 1:
        yield from map(attempt, seeds)
    else:
        with ProcessPoolExecutor(jobs, initializer=one_thread) as pool:
            yield from pool.map(attempt, seeds)


def histogram(results: list[Result]) -> None:
    counts, edges = np.histogram([each.ranks[each.chosen] for each in results], BINS, (0, 1))
    low, high = stats.binom.interval(0.95, len(results), 1 / BINS)
    print(f"Ranks; 19 bins in 20 should hold {low:.0f} to {high:.0f}")
    for edge, count in zip(edges[:-1], counts, strict=True):
        print(f"  {edge:.2f} {count:5} {'#' * round(50 * count / counts.max())}")


def row(label: str, results: list[Result]) -> None:
    covers = np.mean([each.covered[each.chosen] for each in results])
    covers_all = np.mean([held for each in results for held in each.covered.values()])
    lost = np.mean([each.lost is not None for each in results])
    warned = np.mean([bool(each.warnings) for each in results])
    seconds = [each.seconds for each in results]
    print(
        f"{label:14}{len(results):6}{uniformity(results):11.2g}{covers:8.1%}{covers_all:8.1%}"
        f"{lost:8.2%}{warned:8.1%}{np.median(seconds):10.2f}{np.mean(seconds):8.2f}"
    )


def describe(result: Result) -> str:
    warnings = " and ".join(result.warnings) or "no warning"
    line = f"seed {result.problem.seed}: {result.problem}; {result.seconds:.1f} s, {warnings}"
    return f"{line}; lost, as {result.lost}" if result.lost else line


def report(results: list[Result]) -> None:
    histogram(results)
    print(f"\n{'':14}  runs  uniform p  covers  of all    lost  warned  median s  mean s")
    row("all", results)
    for kind in ("noise", "order", "drift"):
        print()
        for label in sorted({getattr(each.problem, kind) for each in results}):
            row(label, [each for each in results if getattr(each.problem, kind) == label])
    codes = Counter(code for each in results for code in each.warnings).most_common()
    tally = ", ".join(f"{code} {count}" for code, count in codes) or "none"
    print(f"\nRuns that end with a warning: {sum(bool(r.warnings) for r in results)} ({tally})")
    lost = [each for each in results if each.lost]
    print(f"Lost: {len(lost)}, of which {sum(not each.warnings for each in lost)} gave no warning")
    for each in lost:
        print(f"  {describe(each)}")
    print("Slowest:")
    for each in sorted(results, key=lambda each: -each.seconds)[:SLOWEST]:
        print(f"  {describe(each)}")


def show(seed: int) -> None:
    """All that is needed to debug one run. An exception is left to show its traceback."""
    problem = generate(seed)
    print(json.dumps(problem.table), flush=True)
    result = run(seed)
    print(describe(result))
    for name, rank in result.ranks.items():
        inside = "inside" if result.covered[name] else "outside"
        print(f"  {name:6} starts at {problem.truth[name]:<16.10g} rank {rank:.4f}, {inside}")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="the first of consecutive seeds")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--only", type=int, nargs="+", metavar="SEED", help="show these in full")
    options = parser.parse_args()
    if min(options.runs, options.jobs) < 1 or min(options.only or [options.seed]) < 0:
        parser.error("--runs and --jobs start at 1, and seeds at 0")
    one_thread()
    if options.only:
        for seed in options.only:
            show(seed)
        return 0
    outcomes = list(attempts(range(options.seed, options.seed + options.runs), options.jobs))
    if results := [each for each in outcomes if isinstance(each, Result)]:
        report(results)
    if crashes := [each for each in outcomes if isinstance(each, str)]:
        print(f"Crashed, and left out of every figure: {len(crashes)}", *crashes, sep="\n  ")
    return 1 if crashes else 0


if __name__ == "__main__":
    sys.exit(main())
