"""A stream's filter, built for this machine and called from Python."""

import ctypes
import functools
import time
from collections.abc import Sequence

import numpy as np

from nextshot.adapters.compiler.building import build
from nextshot.adapters.compiler.files import filter_files, template
from nextshot.algorithms.compiled.plan import Plan
from nextshot.algorithms.compiled.source import RIVALS
from nextshot.algorithms.numerics.arrays import Array

_KEPT_LIBRARIES = 256


def _layout(plan: Plan) -> np.dtype[np.void]:
    """Of the state in `templates/filter.h`. Snapshots store it by these names."""
    real = np.float32 if plan.is_single else np.float64
    unknowns = len(plan.priors)
    members = [
        *((name, np.float64) for name in ("log_evidence", "doubt", "fit")),
        *((name, np.uint64) for name in ("readings", "outliers", "restarts", "seed", "lock_age")),
        ("recent", np.float64, (3, max(len(plan.config.settings), 1))),
        ("mean", real, (unknowns,)),
        ("root", real, (unknowns, unknowns)),
        ("anchor", real, (unknowns,)),
        ("anchor_sd", real, (unknowns,)),
        ("rival_place", real, (RIVALS,)),
        ("rival_score", real, (RIVALS,)),
        ("pooled_score", real),
        ("rival_unknown", np.int32, (RIVALS,)),
        ("failed_searches", np.int32),
    ]
    return np.dtype(members, align=True)


class Filter:
    """A reading is its settings, its values, each channel's shots or sigma, and the seconds.

    Shots or a sigma of 0 stand for the config's. `fields` is a view of the C's state.
    """

    def __init__(self, plan: Plan) -> None:
        self._library = _built(tuple(filter_files(plan, "hosted").items()))
        self.size: int = self._library.host_size()
        self._state = (ctypes.c_uint64 * -(-self.size // 8))()
        self._unknowns = len(plan.priors)
        self._settings = (ctypes.c_double * len(plan.config.settings))()
        self._reading = (ctypes.c_double * (len(self._settings) + 2 * len(plan.channels) + 1))()
        self.fields = np.frombuffer(self._state, _layout(plan)).reshape(())
        self.start(0)

    def start(self, seed: int) -> None:
        self._library.host_init(self._state, ctypes.c_uint64(seed))

    def ask(self) -> list[float]:
        self._library.host_ask(self._state, self._settings)
        return self._settings[:]

    def tell(self, reading: Sequence[float]) -> int:
        """Returns the code that the header names."""
        self._reading[:] = [*reading]
        code: int = self._library.host_tell(self._state, self._reading)
        return code

    def estimate(self) -> tuple[Array, Array]:
        """Each unknown's mean and sd."""
        means, sds = np.empty((2, self._unknowns))
        self._library.host_estimate(self._state, means.ctypes, sds.ctypes)
        return means, sds

    def time_steps(self, readings: Sequence[Sequence[float]], seed: int) -> float:
        """Goes through these from the start, and gives the processor seconds that C took."""
        table = np.array(readings, dtype=float).reshape(-1, len(self._reading))
        self.start(seed)
        started = time.process_time()
        self._library.host_rehearse(self._state, table.ctypes, len(table))
        return time.process_time() - started


@functools.lru_cache(_KEPT_LIBRARIES)
def _built(files: tuple[tuple[str, str], ...]) -> ctypes.CDLL:
    return build({**dict(files), "host.c": template("host.c")}, "host.c")
