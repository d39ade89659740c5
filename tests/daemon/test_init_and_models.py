import tomllib

import pytest
from typer.testing import CliRunner

from nextshot.algorithms.errors import InputError
from nextshot.algorithms.models.catalogue import NAMES, look_up
from nextshot.daemon.cli import build_app
from support.starters import every_builtin


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nextshot(*arguments):
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


def test_models_lists_every_name_with_its_formula():
    lines = nextshot("models").stdout.splitlines()
    for index, name in enumerate(NAMES):
        assert lines[2 * index].split()[0] == name
        assert lines[2 * index + 1].strip() == look_up(name).formula


@pytest.mark.parametrize("name", NAMES)
def test_models_explains_each_part_of_one(name):
    builtin, text = look_up(name), nextshot("models", name).stdout
    for part in (builtin.settings | builtin.parameters | builtin.derived).values():
        assert part.meaning in text


@every_builtin(3)
def test_init_writes_a_config_that_passes_check(name, n, tmp_path):
    assert nextshot("init", name, *(["--n", str(n)] if n else [])).exit_code == 0
    assert nextshot("check", f"{name}.toml").exit_code == 0
    stream = tomllib.loads((tmp_path / f"{name}.toml").read_text())["streams"][name]
    assert list(stream["models"][name]["parameters"]) == list(look_up(name, n).parameters)


def test_init_replaces_a_file_only_when_forced(tmp_path):
    file = tmp_path / "lab.toml"
    file.write_text("mine")
    with pytest.raises(InputError, match=r"lab\.toml exists already.*--force"):
        nextshot("init", "t1", "lab.toml")
    assert file.read_text() == "mine"
    nextshot("init", "t1", "lab.toml", "--force")
    assert file.read_text() == nextshot("init", "t1", "-").stdout
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "lorenzian"], "did you mean 'lorentzian'"),
        (["models", "T_1"], "did you mean 't1'"),
        (["init", "t1", "--n", "2"], "takes no n"),
        (["init", "t1", "missing/t1.toml"], "cannot write missing"),
        (["init", "t1", "."], "is a folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        nextshot(*arguments)
    assert not list(tmp_path.iterdir())
