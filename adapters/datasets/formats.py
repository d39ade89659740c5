"""Tells a binary file's format by its content, and opens it. No reader ever unpickles."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from nextshot.adapters.datasets import (
    hdf5,
    matlab,
    netcdf,
    numpy_files,
    parquet,
    qcodes_database,
    tdms,
)
from nextshot.adapters.datasets.dataset import Dataset
from nextshot.algorithms.errors import InputError

Reader = Callable[[Path, str | None], AbstractContextManager[Dataset]]  # the file, and its part

_HDF5 = b"\x89HDF\r\n\x1a\n"
_READERS: dict[bytes, tuple[str, Reader]] = {
    _HDF5: ("an HDF5 file", hdf5.read),
    b"CDF\x01": ("a netCDF file", netcdf.read_classic),
    b"CDF\x02": ("a netCDF file", netcdf.read_classic),
    b"\x93NUMPY": ("a numpy array", numpy_files.read_npy),
    b"MATLAB 5": ("a MATLAB file", matlab.read),
    b"MATLAB 7.3": ("a MATLAB file", hdf5.read),
    b"SQLite format 3": ("a QCoDeS database", qcodes_database.read),
    b"PAR1\x15": ("a Parquet file", parquet.read),  # the fifth byte opens its first page
    b"TDSm": ("a TDMS file", tdms.read),
}


def format_of(path: Path) -> tuple[str, Reader] | None:
    with path.open("rb") as file:
        start = file.read(4104)
    # HDF5 may follow a block of the writer's own.
    found = (each for mark, each in _READERS.items() if start.startswith(mark))
    behind = any(start[place:].startswith(_HDF5) for place in (512, 1024, 2048, 4096))
    if any(name.endswith(".npy") for name in _members(path, start)):
        return "a numpy archive", numpy_files.read_npz
    return next(found, _READERS[_HDF5] if behind else None)


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return "xl/workbook.xml" in _members(path, file.read(4))


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Libraries raise anything at all on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        is_busy = "lock" in str(error).split() or "already open" in str(error)
        advice = "; close it in the program that is writing it" if is_busy else ""
        raise InputError(
            f"cannot be read as {kind} ({type(error).__name__}: {error}){advice}"
        ) from None


def _members(path: Path, start: bytes) -> list[str]:
    if not start.startswith(b"PK\x03\x04"):
        return []
    with reading("a zip archive"), zipfile.ZipFile(path) as archive:
        return archive.namelist()
