"""One run of a QCoDeS database, through QCoDeS. The file is never written to."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.files.extras import library
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_MOST_LISTED = 20
_RUNS = (
    "SELECT run_id, runs.name, experiments.name, result_counter FROM runs "
    "JOIN experiments USING (exp_id) ORDER BY run_id"
)


@contextmanager
def read(path: Path, run: str | None) -> Iterator[Dataset]:
    address = path.absolute().as_uri()
    with closing(sqlite3.connect(f"{address}?mode=ro", uri=True)) as plain:
        if not plain.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchone():
            raise InputError("this database is not of QCoDeS; for a journal, use nextshot export")
        number = _choose(plain.execute(_RUNS).fetchall(), run)
        try:
            dataset = _load(address, number)
        except (sqlite3.OperationalError, RuntimeError):  # QCoDeS wants to upgrade an old one
            with tempfile.TemporaryDirectory() as folder:
                with closing(sqlite3.connect(copy := Path(folder, "copy.db"))) as target:
                    plain.backup(target)
                dataset = _load(copy.as_uri(), number, read_only=False)
    yield dataset


def _choose(runs: list[Any], wanted: str | None) -> int:
    numbered = [each for each in runs if str(each[0]) == wanted]
    named = [each for each in runs if wanted in (None, each[1], each[2])]
    found = runs[-1:] if wanted == "last" else numbered or named
    if len(found) == 1:
        return int(found[0][0])
    listed = ", ".join(
        f"{n} {quote(name)} of {quote(of)}" for n, name, of, _ in (found or runs)[-_MOST_LISTED:]
    )
    cause = "choose a run" if found else f"there is no run {quote(wanted)}; choose one"
    if not runs:
        raise InputError("the database has no runs")
    raise InputError(f"{cause} with --run NUMBER or --run last; the newest are {listed}")


def _load(address: str, number: int, read_only: bool = True) -> Dataset:
    qcodes = library("qcodes.dataset")
    with closing(qcodes.connect(address.removeprefix("file:"), read_only=read_only)) as connection:
        run = qcodes.load_by_id(number, connection)
        trees, specs = run.get_parameter_data(), run.paramspecs
    # Each measured parameter comes with its own copy of its settings. Equal ones are one array.
    arrays: dict[str, Any] = {}
    for measured, tree in trees.items():
        for name, array in tree.items():
            copies = [each[name] for each in trees.values() if name in each]
            is_shared = all(np.array_equal(array, each) for each in copies[1:])
            arrays[name if is_shared or name == measured else f"{measured}/{name}"] = array
    dataset = Dataset.of(arrays)
    for path, each in dataset.variables.items():
        spec = specs[path.rpartition("/")[2]]
        dataset.variables[path] = replace(each, unit=spec.unit, aliases=(spec.label,))
    return dataset
