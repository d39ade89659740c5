import pytest

from nextshot.adapters.files.outputs import replacing
from nextshot.algorithms.errors import InputError


def test_a_failed_run_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "trace.csv"
    with replacing(path) as file:
        file.write(b"first")

    def fail():
        with replacing(path) as file:
            file.write(b"second")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"first"]


def test_a_missing_folder_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="cannot write"), replacing(tmp_path / "no" / "fit.png"):
        pytest.fail("the work began")
