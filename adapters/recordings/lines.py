"""The numbered lines of a file or of standard input, whatever its compression and encoding."""

import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from nextshot.adapters.files.text import FALLBACK, detect_encoding
from nextshot.algorithms.errors import InputError

STANDARD_INPUT = Path("-")
MAX_LINE_LENGTH = 64 * 2**20
_PEEK = 4096
_GZIP = b"\x1f\x8b"
_AS_A_FILE = "which cannot be piped or gzipped; give the file itself"
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, which is read only if it is an .npz or .xlsx file",
    b"\xd0\xcf\x11\xe0": "an old spreadsheet; save it as .xlsx or CSV",
    b"\x89HDF": f"an HDF5 file, {_AS_A_FILE}",
    b"\x93NUMPY": f"a numpy array, {_AS_A_FILE}",
    b"MATLAB ": f"a MATLAB file, {_AS_A_FILE}",
    b"SQLite format 3": f"a database, {_AS_A_FILE}",
    b"TDSm": "a TDMS file; save the table as HDF5 or CSV",
    b"\xfd7zXZ": "an xz archive; unpack it",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run any code; save the arrays with numpy.savez",
    ),
}


class Line(NamedTuple):
    number: int
    text: str
    ended: bool = True  # a last line with no line end may still be being written


class _Peeked(io.RawIOBase):
    """A stream whose first bytes can be seen before they are read, even if it is a pipe."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.start: bytes = source.read(_PEEK)
        self._unread = self.start
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._source.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


def display_name(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)


def read_lines(path: Path, on_progress: Callable[[int], None] | None = None) -> Iterator[Line]:
    """Each line without its end. `on_progress` is told how many stored bytes have been read."""
    try:
        with _open(path) as source:
            stored = plain = _Peeked(source)
            if stored.start.startswith(_GZIP):
                plain = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(stored)))
            for line in _decode(plain):
                if on_progress:
                    on_progress(stored.position)
                yield line
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data are damaged or cut short ({error})") from None
    except UnicodeError as error:
        raise InputError(f"the text is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _open(path: Path) -> AbstractContextManager[BinaryIO]:
    return nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb")


def _decode(plain: _Peeked) -> Iterator[Line]:
    encoding = detect_encoding(plain.start)
    kind = next((kind for mark, kind in _NOT_TEXT.items() if plain.start.startswith(mark)), None)
    # Zeros at the very end are what a power cut leaves in a text file.
    start = plain.start[:512].rstrip(b"\0")
    if kind or (encoding == "utf-8" and sum(byte < 9 for byte in start) > 2 + len(start) / 100):
        raise InputError(f"this is {kind or 'a binary file of no known format; save it as CSV'}")
    stream = io.TextIOWrapper(io.BufferedReader(plain), encoding, FALLBACK)
    for number, text in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH), ""), 1):
        if len(text) == MAX_LINE_LENGTH:
            raise InputError(f"line {number} is longer than {MAX_LINE_LENGTH:,} characters")
        # Files that were joined keep a byte-order mark each, and DOS ended a file with Ctrl-Z.
        yield Line(number, text.strip("\n\ufeff\x1a"), text.endswith("\n"))
