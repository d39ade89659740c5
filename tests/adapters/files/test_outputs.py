from pathlib import Path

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


@pytest.fixture
def open_in_excel(tmp_path, monkeypatch):
    """A file that cannot be replaced, as on Windows."""
    path = tmp_path / "fit.csv"
    path.write_bytes(b"old")
    replace = Path.replace

    def refusing(draft, target):
        if target.name == path.name:
            raise PermissionError(13, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", refusing)
    return path


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def test_no_result_of_a_run_is_lost_to_a_file_that_is_open_elsewhere(tmp_path, open_in_excel):
    def run():
        with replacing(tmp_path / "fit.png") as plot, replacing(open_in_excel) as table:
            plot.write(b"plot")
            table.write(b"table")

    (tmp_path / "fit-1.csv").write_bytes(b"the user's own")
    with pytest.raises(InputError, match=r"open in another program.*fit-2\.csv.*fit-1\.png"):
        run()
    assert contents(tmp_path) == {
        "fit.csv": b"old",
        "fit-1.csv": b"the user's own",
        "fit-2.csv": b"table",
        "fit-1.png": b"plot",
    }


def test_a_file_that_is_tried_again_and_again_leaves_no_copies(tmp_path, open_in_excel):
    with pytest.raises(InputError, match="denied"), replacing(open_in_excel, is_precious=False):
        pass
    assert contents(tmp_path) == {"fit.csv": b"old"}
