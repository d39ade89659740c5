"""The records in an SQLite file, read page by page and without SQLite.

SQLite finds a row by way of other pages, so one bad page can hide thousands of sound ones. It also
has to write beside a file in order to read it. The format is at sqlite.org/fileformat2.html.
"""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

TABLE_LEAF, INDEX_LEAF, _INDEX_BRANCH = 13, 10, 2
_USUAL_PAGE_BYTES = 4096
_FILE_HEADER, _LOG_HEADER, _FRAME_HEADER = 100, 32, 24
_FLOAT, _ZERO, _ONE, _FIRST_STRING = 7, 8, 9, 12
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)

Cell = tuple[int | None, list[Any]]  # a row's id, or None in an index, and its values


class Pages:
    """As they would be with the write-ahead log played in. Numbers start at 1."""

    def __init__(self, file: BinaryIO, log: BinaryIO | None) -> None:
        self._file, self._log = file, log
        size = int.from_bytes(file.read(18)[16:])
        self._size = size if size >= 512 and size.bit_count() == 1 else _USUAL_PAGE_BYTES
        self._logged = _committed_frames(log, self._size) if log else {}
        self.count = max([-(-file.seek(0, 2) // self._size), *self._logged])

    @classmethod
    @contextlib.contextmanager
    def of(cls, path: Path) -> Iterator["Pages"]:
        with path.open("rb") as file, contextlib.ExitStack() as stack:
            try:
                log = stack.enter_context(Path(f"{path}-wal").open("rb"))
            except FileNotFoundError:
                log = None
            yield cls(file, log)

    def cells(self, number: int) -> Iterator[Cell]:
        """Those of a page's records that can be read."""
        page, at = self._read(number), _FILE_HEADER * (number == 1)
        if len(page) < at + 12 or (kind := page[at]) not in (TABLE_LEAF, INDEX_LEAF, _INDEX_BRANCH):
            return
        is_branch = kind == _INDEX_BRANCH
        pointers = page[at + 8 + 4 * is_branch :][: 2 * int.from_bytes(page[at + 3 : at + 5])]
        for index in range(0, len(pointers), 2):
            start = int.from_bytes(pointers[index : index + 2]) + 4 * is_branch
            try:
                cell = self._cell(page, start, kind == TABLE_LEAF)
            except (IndexError, ValueError, struct.error):
                continue
            yield cell

    def _read(self, number: int) -> bytes:
        file, at = self._file, (number - 1) * self._size
        if self._log and number in self._logged:
            file, at = self._log, self._logged[number]
        try:
            file.seek(at)
            return file.read(self._size)
        except OSError:  # a bad sector
            return b""

    def _cell(self, page: bytes, at: int, in_table: bool) -> Cell:
        size, at = _varint(page, at)
        row, at = _varint(page, at) if in_table else (None, at)
        most = self._size - 35 if in_table else (self._size - 12) * 64 // 255 - 23
        least = (self._size - 12) * 32 // 255 - 23
        here = size if size <= most else least + (size - least) % (self._size - 4)
        here = here if here <= most else least
        record, link, seen = bytearray(page[at : at + here]), page[at + here :][:4], set[int]()
        while len(record) < size:  # the rest is on a chain of pages
            if not (number := int.from_bytes(link)) or number in seen:
                raise ValueError("the record is cut short")
            seen.add(number)
            link, more = (data := self._read(number))[:4], data[4:]
            record += more
        return row, _values(bytes(record[:size]))


def _committed_frames(log: BinaryIO, size: int) -> dict[int, int]:
    """Where in the log the newest copy of each page is."""
    salt, committed, since = log.read(_LOG_HEADER)[16:24], dict[int, int](), dict[int, int]()
    while len(frame := log.read(_FRAME_HEADER + size)) == _FRAME_HEADER + size:
        if frame[8:16] == salt:
            since[int.from_bytes(frame[:4])] = log.tell() - size
            if any(frame[4:8]):
                committed, since = committed | since, {}
    return {number: at for number, at in committed.items() if number < 2**28}


def _values(record: bytes) -> list[Any]:
    start, at = _varint(record, 0)
    end, values = start, list[Any]()
    while at < start:
        kind, at = _varint(record, at)
        if kind >= _FIRST_STRING:
            data = record[end : (end := end + (kind - _FIRST_STRING) // 2)]
            values.append(data.decode() if kind % 2 else data)
        elif kind == _FLOAT:
            values += struct.unpack(">d", record[end : (end := end + 8)])
        elif kind in (0, _ZERO, _ONE):
            values.append(kind - _ZERO if kind else None)
        else:
            data = record[end : (end := end + _INTEGER_BYTES[kind])]
            values.append(int.from_bytes(data, signed=True))
    if end != len(record) or not values:
        raise ValueError("the record's length is wrong")
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A number, and where the next thing starts."""
    number = 0
    for end in range(at, at + 8):
        number = 128 * number + data[end] % 128
        if data[end] < 128:
            return number, end + 1
    return 256 * number + data[at + 8], at + 9
