"""What only an installed copy, or a fresh process, would show."""

import subprocess
import sys
import tomllib

from support.manual import ROOT


def test_the_wheel_is_told_of_every_subpackage():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    found = [
        ".".join(["nextshot", *path.parent.relative_to(ROOT).parts])
        for folder in ("adapters", "algorithms", "daemon")
        for path in (ROOT / folder).rglob("__init__.py")
    ]
    assert sorted(project["tool"]["setuptools"]["packages"]) == sorted(found)


def test_help_loads_nothing_heavy():
    code = "import sys, nextshot.daemon.cli as cli; cli.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "scipy", "pydantic", "aiohttp", "matplotlib"}.isdisjoint(loaded)
