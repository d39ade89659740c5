"""Work that comes in independent parts, on all cores or on a Dask cluster."""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from nextshot.adapters.files.extras import library
from nextshot.algorithms.errors import InputError

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Batch:
    """`modules` hold a user's own code, and have been imported."""

    processes: int
    cluster: str | None = None
    modules: Iterable[str] = ()

    def map(self, work: Callable[[Part], Outcome], parts: Iterable[Part]) -> Iterator[Outcome]:
        """In order, and the same wherever they are done."""
        work, parts = partial(_on_one_thread, work), list(parts)
        if self.cluster:
            yield from self._on_cluster(work, parts)
            return
        engine = joblib.Parallel(min(self.processes, len(parts)), return_as="generator")
        try:
            yield from engine(joblib.delayed(_with_path)(sys.path, work, part) for part in parts)
        except BrokenExecutor:
            raise SystemExit("nextshot: a worker crashed, or ran out of memory") from None

    def _on_cluster(self, work: Callable[[Any], Outcome], parts: list[Any]) -> Iterator[Outcome]:
        dask = library("distributed", "--cluster")
        try:
            client = dask.Client(self.cluster, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--cluster: no Dask scheduler is at {self.cluster}: {error}"
            ) from None
        with client:
            _require_nextshot(client)
            for name in self.modules:
                module = sys.modules[name]
                if not module.__package__:  # a lone file, as beside a config
                    client.upload_file(module.__file__)
            if not client.nthreads():
                print("note: waiting for the cluster to have a worker", file=sys.stderr)
            try:
                for future in client.map(work, parts, pure=False):
                    yield future.result()
            except dask.KilledWorker:
                raise SystemExit("nextshot: workers crashed, or ran out of memory") from None


def _require_nextshot(client: Any) -> None:
    """The scheduler unpacks the work too, so it needs nextshot as much as the workers do."""

    def has_nextshot() -> bool:  # A local function is sent whole, and so runs without nextshot.
        return importlib.util.find_spec("nextshot") is not None

    found = {"the scheduler": client.run_on_scheduler(has_nextshot)}
    found |= {f"the worker {address}": has for address, has in client.run(has_nextshot).items()}
    if lacking := [where for where, has in found.items() if not has]:
        raise InputError(
            f"--cluster: {lacking[0]} cannot import nextshot; install nextshot[cluster], in this "
            "version, on the scheduler and on every worker"
        )


def _with_path(path: list[str], work: Callable[[Part], Outcome], part: Part) -> Outcome:
    """joblib keeps its workers, which may be older than a config's folder is on the path."""
    sys.path += [each for each in path if each not in sys.path]
    return work(part)


def _on_one_thread(work: Callable[[Part], Outcome], part: Part) -> Outcome:
    with threadpool_limits(1):
        return work(part)
