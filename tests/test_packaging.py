"""What only an installed copy, or a fresh process, would show."""

import subprocess
import sys
import tomllib

import nextshot
from support.daemons import NEXTSHOT, Daemon
from support.manual import ROOT
from support.peers import LEVEL


def test_the_wheel_is_told_of_every_subpackage():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    found = [
        ".".join(["nextshot", *path.parent.relative_to(ROOT).parts])
        for folder in ("adapters", "algorithms", "daemon")
        for path in (ROOT / folder).rglob("__init__.py")
    ]
    assert sorted(project["tool"]["setuptools"]["packages"]) == ["nextshot", *sorted(found)]


def test_help_loads_nothing_heavy():
    code = "import sys, nextshot.daemon.cli as cli; cli.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "scipy", "pydantic", "aiohttp", "matplotlib"}.isdisjoint(loaded)


def test_importing_nextshot_loads_nothing_else():
    code = "import sys, nextshot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith(("nextshot.", "numpy", "pydantic"))] == []


def test_each_name_of_nextshot_is_the_one_at_its_longer_path_and_has_help():
    from nextshot import algorithms
    from nextshot.adapters import instrument
    from nextshot.daemon import offline

    for home in (algorithms, instrument, offline):
        for name in set(home.__all__) & set(nextshot.__all__):
            assert getattr(nextshot, name) is getattr(home, name)
    assert all(getattr(nextshot, name).__doc__ for name in nextshot.__all__)
    assert set(nextshot.__all__) <= set(dir(nextshot))
    assert not hasattr(nextshot, "fitt")


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    shown = subprocess.check_output([*NEXTSHOT, "--version"], text=True)
    assert shown.split() == ["nextshot", project["version"]]


WITH_NOTHING_ELSE = """
import sys
HAS = {"nextshot", "paho", "pydantic", "pydantic_core", *sys.stdlib_module_names}
HAS |= {"annotated_types", "typing_extensions", "typing_inspection"}  # which pydantic brings

class Bare:
    def find_spec(name, *_):
        if name.partition(".")[0] not in HAS and not name.startswith("_"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Bare)
from nextshot import Device, Instrument
with Instrument("level", sys.argv[1]) as stream:
    stream.tell(stream.ask().settings, [1.0, 3.0])
    print(stream.estimate().count)
"""


def test_an_instrument_needs_only_paho_and_pydantic(tmp_path):
    with Daemon(tmp_path, LEVEL) as daemon:
        command = [sys.executable, "-c", WITH_NOTHING_ELSE, daemon.url]
        assert subprocess.check_output(command, text=True).strip() == "1"
