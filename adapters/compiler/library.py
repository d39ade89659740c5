"""A stream's filter, built for this machine and called from Python."""

import ctypes
import functools
import time
from collections.abc import Sequence

import numpy as np

from nextshot.adapters.compiler.building import build
from nextshot.adapters.compiler.files import filter_files, template
from nextshot.algorithms.compiled.plan import Plan
from nextshot.algorithms.numerics.arrays import Array

_KEPT_LIBRARIES = 256


class Health(ctypes.Structure):
    """The first member of the filter's state, as in `templates/filter.h`."""

    _fields_ = (
        ("log_evidence", ctypes.c_double),
        ("doubt", ctypes.c_double),
        ("fit", ctypes.c_double),
        ("readings", ctypes.c_uint64),
        ("outliers", ctypes.c_uint64),
        ("restarts", ctypes.c_uint64),
    )


class Filter:
    """A reading is its settings, its values, each channel's shots or sigma, and the seconds.

    Shots or a sigma of 0 stand for the config's.
    """

    def __init__(self, plan: Plan) -> None:
        self._library = _built(tuple(filter_files(plan, "hosted").items()))
        self.size: int = self._library.host_size()
        self._state = (ctypes.c_uint64 * -(-self.size // 8))()
        self._unknowns = len(plan.priors)
        self._settings = (ctypes.c_double * len(plan.config.settings))()
        self._reading = (ctypes.c_double * (len(self._settings) + 2 * len(plan.channels) + 1))()
        self.health = Health.from_buffer(self._state)
        self.start(0)

    def start(self, seed: int) -> None:
        self._library.host_init(self._state, ctypes.c_uint64(seed))

    def ask(self) -> list[float]:
        self._library.host_ask(self._state, self._settings)
        return self._settings[:]

    def tell(self, reading: Sequence[float]) -> int:
        """Returns the code that the header names."""
        self._reading[:] = reading
        code: int = self._library.host_tell(self._state, self._reading)
        return code

    def estimate(self) -> tuple[Array, Array]:
        """Each unknown's mean and sd."""
        means, sds = np.empty((2, self._unknowns))
        self._library.host_estimate(self._state, means.ctypes, sds.ctypes)
        return means, sds

    def raw(self) -> bytes:
        return bytes(self._state)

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
