"""Runs a script with every constant in `algorithms/tuning.py` moved at random, to show that its
results do not hang on their values.

usage: python benchmarks/sensitivity.py SEED SCRIPT [ARGUMENT ...]

Each number is multiplied by 1.3 or divided by it, as a coin decides. Of a factor such as 1.28 or a
probability such as 0.99, it is the distance from 1 that changes. Processes that the script starts
keep the usual values.
"""

import random
import runpy
import sys
from pathlib import Path

from nextshot.algorithms import tuning

FACTOR = 1.3
NEAR_ONE = {"SOLVE_GROWTH", "BANK_DOUBT", "CAUTION", "LIKELY", "SURE"}


def moved(value: float, origin: float, rng: random.Random) -> float:
    new = origin + (value - origin) * FACTOR ** rng.choice([-1, 1])
    return round(new) if isinstance(value, int) else new


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    rng = random.Random(int(sys.argv[1]))
    sys.argv = sys.argv[2:]
    for name, value in list(vars(tuning).items()):
        if name.isupper() and isinstance(value, tuple):
            setattr(tuning, name, tuple(moved(each, 0, rng) for each in value))
        elif name.isupper():
            setattr(tuning, name, moved(value, int(name in NEAR_ONE), rng))
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
