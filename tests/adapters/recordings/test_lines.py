import gzip

import pytest

from nextshot.adapters.recordings.lines import read_lines
from nextshot.algorithms.errors import InputError

# The first sign of the encoding comes well after the bytes that are peeked at.
LINES = ["t,y", *(f"{i},0.5" for i in range(2000)), "# 5 µs"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("encoding", "end"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r\n"),
    ],
)
def test_lines_are_the_same_however_they_were_stored(tmp_path, encoding, end, pack):
    path = tmp_path / "run.dat"
    path.write_bytes(pack(end.join(LINES).encode(encoding)))
    progress = []
    assert list(read_lines(path, progress.append)) == [
        (number, text, number < len(LINES)) for number, text in enumerate(LINES, 1)
    ]
    assert progress[-1] == path.stat().st_size


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress("\n".join(LINES).encode())[:-20], "cut short"),
        (b"PK\x03\x04 a workbook", "zip archive.*npz or .xlsx"),
        (bytes(range(256)) * 4, "binary"),
    ],
    ids=["gzip", "xlsx", "binary"],
)
def test_what_is_not_whole_text_is_refused(tmp_path, content, message):
    path = tmp_path / "run.dat"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(read_lines(path))
