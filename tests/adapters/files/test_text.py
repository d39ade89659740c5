import pytest

from nextshot.adapters.files.text import read_text
from nextshot.algorithms.errors import InputError

TEXT = 'unit = "µs"\n# 20 °C – café\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_whatever_notepad_saves_reads_the_same(tmp_path, encoding, line_end):
    path = tmp_path / "lab.toml"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT


def test_a_missing_or_damaged_file_is_named(tmp_path):
    path = tmp_path / "lab.toml"
    with pytest.raises(InputError, match=r"cannot read .*lab\.toml"):
        read_text(path)
    path.write_bytes(TEXT.encode("utf-16")[:-1])
    with pytest.raises(InputError, match="damaged"):
        read_text(path)
