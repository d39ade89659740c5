"""One run of a QCoDeS database, through QCoDeS. The file is never written to."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.datasets.runs import choose_run
from nextshot.adapters.files.extras import library
from nextshot.adapters.journal.layout import as_uri
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_RUNS = (
    "SELECT run_id, runs.name, experiments.name FROM runs "
    "JOIN experiments USING (exp_id) ORDER BY run_id"
)


@contextmanager
def read(path: Path, run: str | None) -> Iterator[Dataset]:
    address = as_uri(path.absolute())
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
                dataset = _load(as_uri(copy), number, read_only=False)
    yield dataset


def from_run(run: Any) -> Dataset:
    """Of a QCoDeS dataset. Each measured parameter comes with its own copy of its settings.

    Copies that are all equal are one array. Others are named MEASURED/SETTING.
    """
    trees = run.get_parameter_data()
    specs = run.description.interdeps
    dataset = Dataset()
    for measured, tree in trees.items():
        for name, array in tree.items():
            is_shared = all(np.array_equal(array, x[name]) for x in trees.values() if name in x)
            path = name if is_shared or name == measured else f"{measured}/{name}"
            dataset.add_array(path, array, unit=specs[name].unit, aliases=(specs[name].label,))
    return dataset


def _choose(runs: list[Any], wanted: str | None) -> int:
    """By its number, else by its name or that of its experiment."""
    titles = {str(number): f"{quote(name)} of {quote(of)}" for number, name, of in runs}
    named = {str(each[0]): titles[str(each[0])] for each in runs if wanted in each[1:]}
    if named and wanted not in (*titles, "last"):
        return int(choose_run(named, None, "run"))
    return int(choose_run(titles, wanted, "run"))


def _load(address: str, number: int, read_only: bool = True) -> Dataset:
    qcodes = library("qcodes.dataset")
    with closing(qcodes.connect(address.removeprefix("file:"), read_only=read_only)) as connection:
        return from_run(qcodes.load_by_id(number, connection))
