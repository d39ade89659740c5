"""Runs a script with every constant in `algorithms/tuning.py` moved at random, to show that its
results do not hang on their values.

usage: python benchmarks/sensitivity.py SEED SCRIPT [ARGUMENT ...]

Each constant is multiplied by up to 1.3, or divided by as much. Of a factor such as 1.28, it is the
part above 1 that changes. Processes that the script starts keep the usual values.
"""

import random
import runpy
import sys
from pathlib import Path

from nextshot.algorithms import tuning

MOST = 1.3
FACTORS = {"SOLVE_GROWTH", "BANK_DOUBT", "CAUTION"}


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    rng, sys.argv = random.Random(int(sys.argv[1])), sys.argv[2:]
    for name, value in list(vars(tuning).items()):
        if name.isupper():
            base = 1 if name in FACTORS else 0
            moved = base + (value - base) * MOST ** rng.uniform(-1, 1)
            setattr(tuning, name, round(moved) if isinstance(value, int) else moved)
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
